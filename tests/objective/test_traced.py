"""Reading inside the caller's jit, vmap and scan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from tests.helpers import bowl
from tests.objective.reading import read

pytestmark = pytest.mark.slow


def squares(p, centre):
    return sum(jnp.sum((leaf - centre) ** 2) for leaf in jax.tree.leaves(p))


BOUNDS = {
    "pairs": lambda high: [(1, high), (1.0, 2 * high)],
    "array": lambda high: jnp.array([[1, high], [1, 2 * high]]),
    "dict": lambda high: {"b": (1, 2 * high), "a": (1, high)},
    "box": lambda high: pj.Box([1, 1], [high, 2 * high]),
    "log": lambda high: pj.Box([1, 1], [high, 2 * high], log=[True, False]),
}


@pytest.mark.parametrize("kind", BOUNDS)
@pytest.mark.parametrize("integrality", [None, True])
def test_traced_bounds_and_args(kind, integrality):
    def at_upper_bounds(high, centre):
        objective = read(squares, BOUNDS[kind](high), (centre,), integrality=integrality)
        assert objective.is_traced and not objective.x64 and objective.checks == 0
        assert type(objective.dimension) is int and objective.dimension == 2
        assert objective.differentiable
        x = objective.box.upper
        return jnp.hstack(jax.tree.leaves(objective.decode(x))), objective.problem.evaluate(x)

    highs = np.array([3.2, 4.4])
    with jax.checking_leaks():
        x, energy = jax.jit(jax.vmap(at_upper_bounds))(highs, highs / 2)
    expected = np.outer(highs, [1, 2])
    expected = np.floor(expected) if integrality else expected
    np.testing.assert_allclose(x, expected, 1e-6)
    np.testing.assert_allclose(energy, ((expected - highs[:, None] / 2) ** 2).sum(1), 1e-5)


@pytest.mark.parametrize("start", [lambda s: [s, 2 * s], lambda s: {"b": 2 * s, "a": s}])
def test_a_traced_start_sets_the_scale_of_open_sides(start):
    def scale(s):
        objective = read(squares, None, (0.0,), start(s))
        return objective.x0, objective.box.scale

    np.testing.assert_allclose(jax.jit(scale)(-3.0), [[-3, -6], [3, 6]])


def test_a_box_may_be_an_argument_of_jit():
    def upper(box):
        objective = read(bowl, box, integrality=[True, False])
        return objective.decode(objective.box.upper)

    box = pj.Box([0, 0], [3.5, 1], periodic=[False, True])
    np.testing.assert_allclose(jax.jit(upper)(box), [3, 1])


@pytest.mark.parametrize("as_problem", [False, True])
def test_closed_over_tracers_are_noticed_and_not_kept(as_problem):
    evaluate = jax.jit(lambda problem: problem.evaluate(jnp.zeros(1)))

    def value(centre):
        def loss(x):
            jax.debug.callback(lambda _: None, x)
            return jax.nn.relu(bowl(x, centre))

        given = (pj.Problem(loss, pj.Box([-1], [1])),) if as_problem else (loss, [(-1, 1)])
        objective = read(*given)
        assert objective.is_traced and objective.checks == 0
        return evaluate(objective.problem)

    centres = jnp.array([1.0, 2.0])
    with jax.checking_leaks():
        np.testing.assert_allclose(jax.vmap(value)(centres), [1, 4])
        np.testing.assert_allclose(jax.lax.map(value, centres), [1, 4])


def test_jit_alone_counts_as_tracing_and_keeps_the_precision():
    def check():
        objective = read(lambda x: (x**2).sum(), [(2, 2), (2460300, 2460320)])
        assert objective.is_traced and not objective.x64 and objective.dimension == 1

    jax.jit(check)()
    assert not read(bowl, [(0, 1)]).is_traced


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: read(lambda x: float(x[0]), [(0, 1)]), "must be able to trace"),
        (lambda: read(bowl, [(0, 1)], workers=map), "workers .* inside jit"),
        (lambda: pj.minimize(bowl, [(0, 1)], vectorized=True), "vectorized .* inside jit"),
        (lambda: read(bowl, [(0, 1)], integrality=jnp.ones(1, bool)), "integrality .* traced"),
        (lambda: read(bowl, [(0, 1)], (np.array([2**40]),)), "overflow 32 bits"),
    ],
)
def test_what_cannot_be_traced_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jax.jit(call)()
