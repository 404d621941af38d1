"""Generated objectives: any scale and offset, kind of data, and way of passing it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from tests.helpers import SEED
from tests.objective.reading import read, reviewed, searched


def misfit(xp, centre, data, options):
    unit, factor, power = options.values()  # not in alphabetical order
    return factor * 10**-power * xp.sum(((centre - xp.asarray(data)) / unit) ** 2)


def generate(generator):
    """The data, the options, and bounds around the data's mean, which is the minimum."""
    is_whole = generator.random() < 0.4
    unit = 10.0 ** (generator.uniform(1, 9) if is_whole else generator.uniform(-20, 20))
    offset = unit * generator.choice([0, 1e2, 1e4, 1e8])
    data = offset + unit * generator.normal(size=6)
    factor, power = 10.0 ** generator.uniform(-20, 20), int(generator.integers(4))
    width = unit * generator.choice([10, 1e4])
    options = {"unit": unit, "factor": factor, "power": power}
    return data.astype(np.int64) if is_whole else data, options, (offset - width, offset + width)


@pytest.mark.parametrize("case", range(48))
def test_what_is_searched_is_what_python_computes(case):
    generator = np.random.default_rng([SEED, case])
    data, options, pair = generate(generator)
    xp, is_closed, is_dict = (jnp if case % 2 else np), case // 2 % 2, case // 4 % 2

    def fun(p, *args):
        return misfit(xp, p["centre"] if is_dict else p[0], *(args or (data, options)))

    bounds = {"centre": pair} if is_dict else [pair]
    objective = read(fun, bounds, () if is_closed else (data, options))
    objective = reviewed(objective, [data.mean()]) or objective
    for centre in (data.mean(), data.mean() + options["unit"], generator.uniform(*pair)):
        x, truth = np.array([centre]), misfit(np, centre, data, options)
        tolerance = {"rel": 1e-3 if xp is jnp else 1e-9, "abs": 0}
        assert searched(objective, x) == pytest.approx(truth, **tolerance)
        assert objective.plain(x) == pytest.approx(truth, **tolerance)


def shared(p, data, unit, factor):
    return factor * jnp.sum(((p[0] - data) / unit) ** 2)


@pytest.mark.slow
def test_whole_runs_report_the_plain_value_at_the_minimum():
    generator = np.random.default_rng(SEED)
    for _ in range(24):
        data, options, pair = generate(generator)
        args = data.astype(float), options["unit"], options["factor"]
        result = pj.minimize(shared, [pair], args, max_evaluations=3000, seed=SEED)
        with jax.enable_x64(any("float64" in note for note in result.diagnostics)):
            assert result.fun == pytest.approx(float(shared(result.x, *args)), 1e-6, 0)
        assert result.x[0] == pytest.approx(data.mean(), rel=0, abs=0.01 * options["unit"])
