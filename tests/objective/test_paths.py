"""What is searched is what Python computes."""

import collections
import random

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import pisaa_jax as pj
from tests.helpers import bowl, rugged
from tests.objective.reading import path, read, searched

DAYS = 2460310 + np.linspace(0, 1, 200)
PEAK = 1 / (1 + ((DAYS - 2460310.62) / 0.05) ** 2)
STEPS = np.arange(10)
COUNTS = 2_500_000_000 + 600_000_000 * STEPS


def peak_misfit(p, xp=np):
    return xp.sum((p[1] / (1 + ((DAYS - p[0]) / 0.05) ** 2) - PEAK) ** 2)


def test_a_peak_in_julian_days():
    result = pj.minimize(peak_misfit, [(2460310, 2460311), (0, 2)], max_evaluations=20_000)
    np.testing.assert_allclose(result.x, [2460310.62, 1], 0, 1e-6)


@pytest.mark.parametrize(
    ("fun", "bounds", "args", "x", "expected", "cause"),
    [
        (peak_misfit, [(2460310, 2460311), (0, 2)], (jnp,), [2460310.62, 1], 0, "bounds"),
        (lambda x: jnp.ptp(x * jnp.asarray(DAYS)), [(0, 2)], (), [0.3], 0.3, "data"),
        (lambda x, n: jnp.mean(x * jnp.asarray(n)), [(0, 1)], (COUNTS,), [1], 5.2e9, "data"),
        (lambda x: jnp.mean(x * jnp.asarray(COUNTS)), [(0, 1)], (), [1], 5.2e9, "data"),
        (
            lambda x, n: jnp.ptp(x * jnp.asarray(DAYS)) + sum(range(n)),
            [(0, 2)],
            (1,),
            [0.3],
            0.3,
            "data",
        ),
        (lambda x: 1e9 + bowl(x), [(0, 1)], (), [0.8], 1e9 + 0.25, "values"),
        (lambda x: bowl(1e25 * jnp.asarray(x)), [(1, 2)], (), [1], 1e50, "values"),
        (bowl, [(0, 1e-40)], (0.0,), [1e-41], 1e-82, "bounds"),
        (bowl, [(0, 1e100)], (0.0,), [1e99], 1e198, "bounds"),
    ],
)
def test_jax_functions_get_float64_and_a_note_where_they_need_it(
    fun, bounds, args, x, expected, cause
):
    objective = read(fun, bounds, args)
    assert path(objective) == "float64" and not jax.config.x64_enabled
    assert searched(objective, x) == pytest.approx(expected, rel=1e-9, abs=0 if expected else 1e-12)
    (note,) = objective.notes
    assert cause in note


def line_misfit(p, steps, counts):
    return ((p[0] + p[1] * steps - counts) ** 2).sum()


def first_minus_second(x, options):
    first, second = options.values()
    return (x * (first - second)).sum()


@pytest.mark.parametrize("finish", [lambda value: value, jnp.asarray])
@pytest.mark.parametrize(
    ("fun", "args", "x", "expected"),
    [
        (line_misfit, (STEPS, COUNTS), [2.5e9 + 1, 6e8], 10),
        (lambda x, k: (x * 10**-k).sum(), (1,), [1, 1], 0.2),
        (lambda x, k: x[0] + x[1] * 10**-k, (12,), [0, 1], 1e-12),
        (lambda x, n: x[0] * 1e10 / n**2, (100_000,), [1, 1], 1),
        (lambda x, n: x[0] * 1e10 / n**2, (np.int64(100_000),), [1, 1], 1),
        (lambda x, n: x[0] * (n**2).sum(), (np.array([100_000]),), [1, 1], 1e10),
        (lambda x, n: x[0] / n, (10**12,), [1, 1], 1e-12),
        (lambda x, t: x[0] * np.sin(t).sum(), (np.ones(2),), [1, 1], 2 * np.sin(1)),
        (first_minus_second, ({"start": 1.0, "end": 7.0},), [1, 0], -6),
        (first_minus_second, (collections.defaultdict(int, z=1.0, a=7.0),), [1, 0], -6),
        (first_minus_second, ({"z": 1.0, 3: 7.0},), [1, 0], -6),
    ],
)
def test_args_mean_what_they_mean_in_python(fun, args, x, expected, finish):
    objective = read(lambda *inputs: finish(fun(*inputs)), [(0, 1e10)] * 2, args)
    assert path(objective) != "python"
    assert searched(objective, x) == pytest.approx(expected, rel=1e-6, abs=0)


def test_dicts_keep_their_order_in_parameters_and_problems():
    objective = read(
        lambda p: first_minus_second(p["z"], p["a"]), {"z": (0, 9), "a": {"y": (0, 9), "x": (0, 9)}}
    )
    assert searched(objective, [1, 2, 3]) == 3
    decoded = objective.decode(np.array([1, 2, 3]))
    assert list(decoded) == ["z", "a"] and list(decoded["a"].items()) == [("y", 2), ("x", 1)]
    problem = pj.Problem(first_minus_second, pj.Box([0], [1]), ({"start": 1.0, "end": 7.0},))
    assert problem.energy(np.ones(1)) == searched(read(problem), [1]) == -6


@pytest.mark.parametrize(
    ("bounds", "integrality"),
    [
        ({"width": (0, 9), "count": (0, 9)}, [False, True]),
        ({"width": (0, 9), "count": (0, 9)}, {"counts": True}),
        ([(0, 9)] * 2, [1]),
        ([(0, 9)] * 2, [0, 2]),
    ],
)
def test_ambiguous_integrality_is_refused(bounds, integrality):
    with pytest.raises(ValueError, match="integrality"):
        read(bowl, bounds, integrality=integrality)


def test_only_the_integers_need_be_named():
    bounds = {"width": ([0, 0], 9), "count": (0, 9)}
    objective = read(lambda p: p["count"] + p["width"].sum(), bounds, integrality={"count": True})
    assert objective.layout.integers == (True, False, False)


@pytest.mark.parametrize("solver", [pj.minimize, pj.least_squares])
def test_a_column_that_jax_refuses_gets_a_remedy(solver):
    table = pandas.DataFrame({"t": [1.0, 2.0, 3.0]})
    with pytest.raises(TypeError, match=r"to_numpy\(\)"):
        solver(lambda x: jnp.exp(x[0] * table.t).sum(), [(0, 1)], max_evaluations=100)


def test_integrality_as_a_list_where_the_order_is_clear():
    objective = read(lambda p: p["a"] + p["b"], {"a": (0, 9), "b": (0, 9)}, integrality=[0, 1])
    assert objective.decode(np.array([1.4, 1.4])) == {"a": 1.4, "b": 1}


@pytest.mark.parametrize("width", [1e10, 1e20])
def test_numpy_code_gets_float64_without_a_note_and_keeps_its_start(width):
    objective = read(lambda x: sum((x - 3) ** 2), [(-width, width)] * 2, x0=[1.1, 1])
    assert path(objective) == "float64" and objective.notes == ()
    assert objective.decode(objective.x0).tolist() == [1.1, 1]
    assert searched(objective, [3, 3 + 1e-9]) == pytest.approx(1e-18, rel=1e-5, abs=0)


def through_a_reference(x):
    total = jax.new_ref(jnp.zeros(3))
    total[...] += x
    return total[...].sum()


@pytest.mark.parametrize(
    "fun",
    [
        through_a_reference,
        bowl,
        rugged,
        jax.jit(lambda x: (x**2).sum()),
        lambda x: x.at[0].set(1.0).prod(),
        lambda x: jax.lax.fori_loop(0, 3, lambda i, total: total + x[i], 0.0),
        lambda x: jnp.where(x.sum() > 14, x.sum(), jnp.inf),
        lambda x: jnp.floor(jnp.sum(x) / 100) + 7,
    ],
)
def test_ordinary_jax_functions_stay_in_float32(fun):
    objective = read(fun, [(-5, 5)] * 3)
    assert path(objective) == "float32" and objective.notes == ()
    assert path(read(fun, [(-5, 5)] * 3, float64=True)) == "float64"


def test_built_in_problems_are_not_checked():
    problems = pj.problems
    for problem in (problems.rastrigin(3), problems.gaussian_mixture(), problems.ab_protein(5)):
        objective = read(problem)
        assert path(objective) == "float32" and objective.checks == 0
        x = objective.box.upper / 3
        assert objective.plain(x) == pytest.approx(searched(objective, x), rel=1e-4)
    image = problems.image_restoration(problems.example_image(4, 4))
    for problem in (image, problems.bayesian_network(problems.example_table(20), 1)):
        assert read(problem).problem is problem


def test_a_function_may_count_on_jax_arrays_for_its_args():
    objective = read(lambda x, centre: bowl(x, centre.sum()), [(0, 1)], (0.5,))
    assert path(objective) == "float32" and objective.plain(np.ones(1)) == 0.25


@pytest.mark.parametrize(
    "noise", [np.random.normal, random.random, lambda: np.random.default_rng().random(3)]
)
def test_frozen_noise_goes_to_python(noise):
    objective = read(lambda x: jnp.sum(x + 1e-9 * noise()), [(0, 1)] * 3, most_checks=0)
    assert path(objective) == "python" and "changes from call to call" in objective.host.warning


def test_a_function_that_tracing_changes_goes_to_python():
    def choosy(x):
        return x.sum() * (1 if isinstance(x, np.ndarray) else 2)

    objective = read(choosy, [(0, 1)])
    assert path(objective) == "python" and "plain calls" in objective.notes[0]
    assert objective.plain(np.array([0.5])) == 0.5


def test_a_function_that_cannot_run_in_float64_says_so():
    def fixed(x):
        return 1e9 + jax.lax.scan(lambda total, v: (total + v, v), jnp.float32(0), x)[0]

    objective = read(fixed, [(0, 1)], float64=True)
    assert path(objective) == "float32" and "fails or changes under" in objective.notes[0]


def test_a_key_keeps_its_numbers():
    def simulated(x, key):
        return jnp.sum(x * jax.random.normal(key, (5,)))

    key = jax.random.key(0)
    objective = read(simulated, [(0, 1)], (key,), float64=True)
    assert searched(objective, [1]) == pytest.approx(float(simulated(1, key)))


def test_a_jitted_function_gets_its_data_in_float64_and_still_works_afterwards():
    days = DAYS.copy()
    jitted = jax.jit(lambda x: jnp.ptp(x * days))
    before = jitted(np.array([0.3]))
    assert searched(read(jitted, [(0, 2)]), [0.3]) == pytest.approx(0.3, rel=1e-8)
    assert jitted(np.array([0.3])) == before


@pytest.mark.parametrize("most", [0, 1, 2, 5, 100])
def test_checks_are_counted_and_capped(most):
    calls = []

    def counted(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return 1e4 + bowl(x)

    objective = read(counted, [(-5, 5)], most_checks=most)
    jax.effects_barrier()
    assert len(calls) == objective.checks <= most and path(objective) == "float32"
    objective.exacter(np.array([0.3]), 1e4, most_checks=most)
    objective.plain(np.array([0.3]))
    jax.effects_barrier()
    assert len(calls) == objective.checks <= 2 * most + 1


@pytest.mark.parametrize("workers", [None, map])
def test_vector_values(workers):
    objective = read(lambda x: jnp.outer(x, x)[0], [(0, 1)] * 2, vector=True, workers=workers)
    x = np.array([0.5, 1])
    if workers:
        objective.host.energies_of = lambda rows: rows.sum(1)
    value = objective.host.evaluate(x[None])[0] if workers else objective.problem.energy(x)
    assert value.tolist() == [0.25, 0.5]


def test_a_numpyro_model_is_sent_to_the_recipe():
    numpyro = pytest.importorskip("numpyro")
    normal = pytest.importorskip("numpyro.distributions").Normal

    def model(y=None):
        numpyro.sample("y", normal(numpyro.sample("mean", normal())), obs=y)

    def without_data():
        numpyro.sample("mean", normal())

    for given in (model, without_data, lambda y: model(y)):
        with pytest.raises(TypeError, match=r"NumPyro model.*docs/sampling\.md"):
            pj.sample(given, [(-5, 5)])
