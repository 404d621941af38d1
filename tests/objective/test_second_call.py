"""A call gives what it gives in a new process, whatever earlier calls have compiled."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from tests.helpers import SEED, python
from tests.objective.reading import read

# Each way makes the function `rate -> exp(-rate * t)`, with `t` hidden from JAX in its own manner.
GLOBALS = {"t": np.zeros(5)}
ARRAY = np.zeros(5)


def closure_over_array(t):
    return lambda rate: jnp.exp(-rate * t)


def closure_over_numbers(t):
    return lambda rate: jnp.stack([jnp.exp(-rate * time) for time in t.tolist()])


def from_global(rate):
    return jnp.exp(-rate * GLOBALS["t"])


def rebound_global(t):
    GLOBALS["t"] = t
    return from_global


def from_array(rate):
    return jnp.exp(-rate * ARRAY)


def array_changed_in_place(t):
    ARRAY[:] = t
    return from_array


def forward_rule(t):
    decay = jax.custom_jvp(lambda rate: jnp.exp(-rate * t))
    decay.defjvp(lambda rate, dot: (y := jnp.exp(-rate[0] * t), -t * y * dot[0]))
    return decay


def partial_rules(t):
    decay = jax.custom_jvp(lambda rate: jnp.exp(-rate * t))
    decay.defjvps(lambda dot, y, rate: -t * y * dot)
    return decay


def backward_rule(t):
    decay = jax.custom_vjp(lambda rate: jnp.exp(-rate * t))
    decay.defvjp(lambda rate: (decay(rate),) * 2, lambda y, bar: (-jnp.sum(t * y * bar),))
    return decay


def rule_that_reads_a_global(t):
    GLOBALS["t"] = t
    return with_global_rule


def with_global_rule(rate):
    return forward_rule(GLOBALS["t"])(rate)


def callback(t):
    GLOBALS["t"] = t
    return with_callback


def with_callback(rate):
    t, shape = GLOBALS["t"], jax.ShapeDtypeStruct((5,), rate.dtype)

    @jax.custom_jvp
    def decay(rate):
        def in_numpy(rate):
            return np.exp(-np.asarray(rate) * t).astype(rate.dtype)

        return jax.pure_callback(in_numpy, shape, rate, vmap_method="sequential")

    decay.defjvps(lambda dot, y, rate: -t * y * dot)
    return decay(rate)


WAYS = [
    closure_over_array,
    closure_over_numbers,
    rebound_global,
    array_changed_in_place,
    forward_rule,
    partial_rules,
    backward_rule,
    rule_that_reads_a_global,
    callback,
]
NESTINGS = {
    "plain": lambda decay, rate: decay(rate),
    "jit": lambda decay, rate: jax.jit(lambda rate: decay(rate))(rate),
    "scan": lambda decay, rate: jax.lax.map(lambda rate: decay(rate), rate[None])[0],
    "checkpoint": lambda decay, rate: jax.checkpoint(lambda rate: decay(rate))(rate),
}


def times(*key):
    generator = np.random.default_rng([SEED, *key])
    return np.sort(generator.uniform(0, generator.uniform(1, 10), 5))


@jax.jit
def value_and_slope(problem, x):
    return jax.value_and_grad(problem.evaluate)(x)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "nesting", ["plain", *(pytest.param(n, marks=pytest.mark.slow) for n in list(NESTINGS)[1:])]
)
def test_values_and_derivatives_are_the_present_functions_own(way, nesting):
    model = {}

    def total(x):
        return NESTINGS[nesting](model["decay"], x[0]).sum()

    for call in (0, 1, 0):
        t = times(WAYS.index(way), call)
        model["decay"] = way(t)
        objective = read(total, [(0, 1)], most_checks=0)
        value, slope = value_and_slope(objective.problem, np.float32([0.3]))
        assert value == pytest.approx(np.exp(-0.3 * t).sum(), rel=1e-5)
        assert slope[0] == pytest.approx(-(t * np.exp(-0.3 * t)).sum(), rel=1e-5)


def fit(way, call):
    t = times(way, call)
    decay, y = WAYS[way](t), np.exp(-0.3 * t)
    found = pj.least_squares(lambda p: decay(p[0]) - y, [(0, 5)], max_evaluations=400, seed=SEED)
    return [found.x[0], found.fun, found.nfev]


@pytest.mark.slow
def test_a_whole_fit_is_the_same_as_in_a_new_process(request):
    others = np.random.default_rng(SEED).permutation(len(WAYS)).tolist()
    ways = sorted({WAYS.index(forward_rule), *others[:2]})
    script = f"""
import json
from tests import helpers
from tests.objective.test_second_call import fit
if {request.config.getoption("unoptimised")}:
    helpers.compile_unoptimised()
def alone(way):
    helpers.jax.clear_caches()
    return fit(way, 1)
print(json.dumps([alone(way) for way in {ways}]))
"""
    new = python("-c", script)
    assert new.returncode == 0, new.stderr
    for way, expected in zip(ways, json.loads(new.stdout), strict=True):
        fit(way, 0)
        assert fit(way, 1) == expected
        assert expected[0] == pytest.approx(0.3)


def test_equal_rules_still_share_a_program():
    def structure(t):
        objective = read(lambda x: jnp.logaddexp(x[0] * t, 0).sum(), [(0, 1)], most_checks=0)
        return jax.tree.structure(objective.problem)

    assert structure(times(0)) == structure(times(1))


@pytest.mark.parametrize("untraceable", [float, np.exp, lambda y: y if y > 0 else -y])
def test_a_failed_trace_leaves_no_copy_of_an_array_behind(untraceable):
    a = np.arange(3.0)
    with warnings.catch_warnings(action="ignore"):
        objective = read(lambda x: untraceable(((x - a) ** 2).sum()), [(0, 3)] * 3)
    a += 1
    assert objective.host is not None
    assert jax.jit(jnp.sum)(a) == jax.jit(lambda x: (x * a).sum())(1.0) == 6


def stiff(t, y, rates):
    return jnp.array([[-rates[0], 0], [rates[0], -rates[1]]]) @ y


@pytest.mark.slow
def test_an_implicit_solver_is_compiled():
    """Its program holds a tracer of a finished trace among its constants, on JAX 0.12."""
    diffrax = pytest.importorskip("diffrax")

    def product(rates):
        given = diffrax.ODETerm(stiff), diffrax.Kvaerno5(), 0.0, 1.0, None, jnp.ones(2), rates
        control = diffrax.PIDController(1e-5, 1e-7)
        return diffrax.diffeqsolve(*given, stepsize_controller=control).ys[0, 1]

    with jax.enable_x64(True):
        first, second = (read(product, [(1e2, 1e6), (0, 2)], most_checks=0) for _ in range(2))
    assert first.host is None and first.program.code == second.program.code
