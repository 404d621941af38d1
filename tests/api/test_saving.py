"""`save` and `load`."""

import collections
import dataclasses
import json
import zipfile

import numpy as np
import pytest

import pisaa_jax as pj
from tests.helpers import ROOT

T, Y = np.arange(5.0), np.array([2.0, 1.2, 0.75, 0.45, 0.3])
BOUNDS = {"rate": pj.Box(0.01, 10, log=True), "Größe ±": (0, 5)}
KINDS = "fit", "profile", "samples", "states"


def residuals(p, y=Y):
    return p["Größe ±"] * np.exp(-p["rate"] * T) - y


def made(kind):
    """Also how the files in `tests/data/results` were written."""
    if kind == "samples":
        return pj.sample(
            lambda p: -np.sum(residuals(p) ** 2) * 50, BOUNDS, workers=map, max_evaluations=2000
        )
    if kind == "states":
        return pj.density_of_states(lambda x: x.sum(), [(0, 1)] * 2, iterations=300, population=2)
    fit = pj.least_squares(residuals, BOUNDS, workers=map)
    return fit if kind == "fit" else fit.profile()


def assert_same(one, other):
    assert type(one) is type(other)
    if dataclasses.is_dataclass(one):
        one, other = ({**vars(each), "code": None, "settings": None} for each in (one, other))
    if isinstance(one, dict):
        assert list(one) == list(other)
        one, other = list(one.values()), list(other.values())
    if isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(one, other, strict=True)


def picture(result):
    draw = {pj.Result: pj.plot.convergence, pj.Profile: pj.plot.profile, pj.Samples: pj.plot.draws}
    return draw.get(type(result), pj.plot.heat_capacity)(result).figure


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_result_is_the_same_and_prints_and_plots(kind, tmp_path):
    (result := made(kind)).save(tmp_path / "result")
    assert_same(result, loaded := pj.load(tmp_path / "result"))
    assert repr(loaded) == repr(result) and picture(loaded).axes
    assert np.load(tmp_path / "result", allow_pickle=False)["work"].size


@pytest.mark.parametrize("kind", KINDS)
def test_the_files_of_format_1_still_open(kind):
    loaded = pj.load(ROOT / "tests" / "data" / "results" / f"{kind}-1.npz")
    answers = {
        "fit": lambda: (loaded.x["rate"], loaded.errors["rate"] * 60),
        "profile": lambda: (loaded.low["rate"], loaded.high["rate"]),
        "samples": lambda: loaded.quantile(0.5)["rate"],
        "states": lambda: np.exp(loaded.log_fraction_below(1.0)),
    }
    assert answers[kind]() == pytest.approx(np.full(np.shape(answers[kind]()), 0.49), abs=0.12)
    assert loaded.message in repr(loaded) and picture(loaded).axes


def test_a_loaded_fit_derives_and_is_profiled_once_it_has_its_function(tmp_path):
    (fit := made("fit")).save(tmp_path / "fit.npz")
    loaded = pj.load(tmp_path / "fit.npz")
    assert loaded.derived(residuals)[1].tolist() == fit.derived(residuals)[1].tolist()
    with pytest.raises(ValueError, match=r"Give it again.*fun=residuals"):
        loaded.profile()
    assert loaded.profile(fun=residuals, args=(Y,)).low["rate"] == pytest.approx(
        fit.profile().low["rate"]
    )
    assert loaded.settings["partition"].edges == fit.settings["partition"].edges


def test_parameters_of_any_structure_keep_their_names(tmp_path):
    start = {3: collections.namedtuple("Pair", "b a")(1.0, 2.0), 1: [0.5, np.ones(2)]}
    result = pj.minimize(lambda p: p[3].a ** 2, x0=start, workers=map, max_evaluations=30)
    result.save(tmp_path / "result")
    x = pj.load(tmp_path / "result").x
    assert list(x) == [3, 1] and x[3] == result.x[3]._asdict() and isinstance(x[1], list)


def test_other_files_are_refused_and_a_failed_save_keeps_the_old_one(tmp_path):
    path, run, fit = tmp_path / "fit.npz", tmp_path / "run.npz", made("fit")
    fit.save(path)
    with pytest.raises(TypeError, match="cannot be saved"):
        dataclasses.replace(fit, x=object()).save(path)
    assert pj.load(path).fun == fit.fun
    with pytest.raises(ValueError, match="is a result, not a checkpoint"):
        pj.Optimizer([(0, 1)], checkpoint=path)
    pj.Optimizer([(0, 1)], checkpoint=run).ask()
    (tmp_path / "cut").write_bytes(path.read_bytes()[:-30])
    for name, version in ("new", 2), ("empty", 1):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(
                "header.json", json.dumps({"format": "pisaa-result", "version": version})
            )
    messages = {
        "run.npz": "is a checkpoint",
        "cut": "truncated",
        "new": "upgrade",
        "empty": "damaged",
        "none": "cannot be read",
    }
    for name, message in messages.items():
        with pytest.raises(ValueError, match=message):
            pj.load(tmp_path / name)
