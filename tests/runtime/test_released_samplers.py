"""Files in format 3 of `sample` and `density_of_states`, written by commit f8eeb37 in every stage.

Each was saved by `RUNS[name](checkpoint=path)` on the way, and its members were then deflated.
Never write them again: the functions and keywords here must stay as they are.
"""

import functools
import math
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pisaa_jax as pj
from pisaa_jax.files.checkpoints import read_checkpoint
from tests.helpers import ROOT

pytestmark = pytest.mark.slow

CHAINS = {"population": 4, "replicates": 2, "iterations": 1500}
PRIOR = {"rate": stats.gamma(3), "count": stats.poisson(3), "share": stats.triang(0.4)}
DATA = {"rate": (2.0, 0.5), "count": (5.0, 1.0), "share": (0.4, 0.1)}
HUMPS = stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=False)


def two_modes(x, xp=jnp):
    return xp.logaddexp(math.log(3) - xp.sum((x + 2) ** 2), -xp.sum((x - 2) ** 2))


def measured(p):
    return -sum(((p[name] - value) / error) ** 2 for name, (value, error) in DATA.items()) / 2


def near(value, error):
    return lambda x: -(((x[0] - value) / error) ** 2) / 2


in_jax = functools.partial(pj.sample, two_modes, [(-8, 8)] * 2)
in_python = functools.partial(pj.sample, lambda x: two_modes(x, np), [(-8, 8)] * 2, workers=map)
with_prior = functools.partial(pj.sample, measured, prior=PRIOR)
volumes = functools.partial(pj.density_of_states, lambda x: x.sum(), [(0, 1)] * 2, replicates=4)
RUNS = {
    "sample-jax": functools.partial(in_jax, max_evaluations=12_000),
    "sample-jax_chains": functools.partial(in_jax, **CHAINS),
    "sample-python": functools.partial(in_python, max_evaluations=6000),
    "sample-python_chains": functools.partial(in_python, **CHAINS),
    "sample-prior": functools.partial(with_prior, max_evaluations=12_000),
    "sample-prior_python": functools.partial(with_prior, workers=map),
    "sample-prior_chains": functools.partial(with_prior, **CHAINS),
    "sample-transform": functools.partial(
        pj.sample, near(1, 1), [(0, 1)], prior=special.ndtri, workers=map
    ),
    "sample-tail": functools.partial(pj.sample, near(12, 0.1), prior=[stats.norm()], workers=map),
    # That commit got these two wrong.
    "sample-gap": functools.partial(pj.sample, near(1.4, 0.15), prior=[HUMPS], workers=map),
    "sample-far_count": functools.partial(
        pj.sample, near(30, 1), prior=[stats.poisson(3)], workers=map
    ),
    "states-jax": functools.partial(volumes, population=2, iterations=6000),
    "states-python": functools.partial(volumes, population=2, iterations=3000, workers=map),
}


def by_quadrature(prior, value, error):
    """The log evidence, the mean and the standard deviation."""
    is_discrete = hasattr(prior, "pmf")
    x = np.arange(60.0) if is_discrete else value + error * np.linspace(-8, 8, 20_001)
    terms = (prior.logpmf if is_discrete else prior.logpdf)(x) - ((x - value) / error) ** 2 / 2
    weights = special.softmax(terms)
    mean = weights @ x
    return special.logsumexp(terms, b=x[1] - x[0]), mean, (weights @ (x - mean) ** 2) ** 0.5


def exact(name):
    if name.startswith(("jax", "python")):
        return math.log(4 * math.pi), -1.0, 3.5**0.5
    cases = {
        "transform": [(stats.norm(), 1, 1)],
        "tail": [(stats.norm(), 12, 0.1)],
        "gap": [(HUMPS, 1.4, 0.15)],
        "far_count": [(stats.poisson(3), 30, 1)],
    }.get(name, [(PRIOR[key], *DATA[key]) for key in PRIOR])
    evidences, means, deviations = np.transpose([by_quadrature(*case) for case in cases])
    return evidences.sum(), means, deviations


def files(task):
    paths = sorted((ROOT / "tests" / "data").glob(f"version-3-{task}-*.npz"))
    return [tuple(path.stem.split("-")[3:]) for path in paths]


def resumed(task, name, stage, folder):
    """The file's arrays, and the outcome of going on from it."""
    source = ROOT / "tests" / "data" / f"version-3-{task}-{name}-{stage}.npz"
    path = shutil.copy(source, folder / "run.npz")
    (header, arrays), seen = read_checkpoint(path), []
    outcome = RUNS[f"{task}-{name}"](checkpoint=path, callback=seen.append)
    assert header["version"] == 3 and outcome.success
    # A run that began anew would report fewer evaluations at first.
    assert outcome.nfev >= seen[0].nfev > header["evaluations"] > 0
    assert seen[0].nit >= header["iterations"]
    return arrays, outcome


def test_there_is_a_file_for_every_stage():
    stages = {"searching", "weighting", "settling", "fitting", "learning", "drawing"}
    assert {stage for _, stage in files("sample")} == stages
    assert {stage for _, stage in files("states")} == set("1234567")


@pytest.mark.parametrize(("name", "stage"), files("sample"))
def test_sampling_keeps_its_draws_and_ends_right(name, stage, tmp_path):
    arrays, samples = resumed("sample", name, stage, tmp_path)
    evidence, mean, deviation = exact(name)
    found = samples.expectation()
    found = np.array(list(found.values())) if isinstance(found, dict) else found
    assert (np.abs(found - mean) < 5 * deviation / math.sqrt(samples.ess)).all()
    assert abs(samples.log_evidence - evidence) < 5 * samples.log_evidence_error < 0.5
    if stage in ("weighting", "drawing") and name not in ("gap", "far_count"):
        member = "weighted_x" if stage == "weighting" else "draws_x"
        before, after = (
            {tuple(row) for row in each[member].reshape(-1, each[member].shape[-1])}
            for each in (arrays, read_checkpoint(tmp_path / "run.npz")[1])
        )
        # Draws of no weight are let go.
        assert len(before & after) > 0.8 * len(before) > 0 and len(after) > len(before)


@pytest.mark.parametrize(("name", "stage"), files("states"))
def test_a_density_of_states_goes_on_to_the_right_volumes(name, stage, tmp_path):
    states = resumed("states", name, stage, tmp_path)[1]
    error = 5 * states.log_fraction_below_error(0.1)
    assert states.nit == RUNS[f"states-{name}"].keywords["iterations"] and error < 2
    assert states.log_fraction_below(0.1) == pytest.approx(math.log(0.1**2 / 2), abs=error)
