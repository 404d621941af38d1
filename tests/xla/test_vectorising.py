"""`map_lanes` gives what `jax.vmap` gives, whatever the function."""

import re

import chex
import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax

from pisaa_jax.objective.program import trace
from pisaa_jax.xla.vectorising import map_lanes
from tests.helpers import SEED

X = np.random.default_rng(SEED).normal(size=(6, 15)).astype(np.float32)
MATRIX = np.arange(36, dtype=np.float32).reshape(6, 6) / 30
FUNCTIONS = [
    lambda x: jnp.sum((x.reshape(2, 3)[:, None] - x.reshape(2, 3)[None]) ** 2),
    lambda x: (x.reshape(3, 2).T @ MATRIX[:3, :4])[1, 2] + x @ MATRIX @ x,
    lambda x: jnp.sum(x[np.array([4, 0, 4])] * jnp.roll(x, 2)[:3]) + x[jnp.argmax(x)],
    lambda x: jnp.zeros(3).at[np.array([0, 2, 0, 1, 1, 1])].add(x**2).prod(),
    lambda x: sum(a * b for a, b in zip(*jnp.stack([x, jnp.ones(6)]), strict=True)),
    lambda x: jax.lax.scan(lambda c, v: (jnp.sin(c) + v, c), 0.0, x)[1].sum(),
    lambda x: jax.lax.cond(x[0] > 0, jnp.sum, jnp.prod, jax.nn.relu(x) + jnp.sort(x)),
    lambda x: jnp.linalg.solve(MATRIX + jnp.diag(3 + x**2), x).sum() + jnp.abs(jnp.fft.fft(x)[1]),
    lambda x: jnp.concatenate([jnp.ones(2), jnp.clip(x, -1, MATRIX[0]), jnp.cumsum(x)]).max(),
    lambda x: jax.checkpoint(jax.nn.logsumexp)(jnp.pad(x, 1) * jnp.split(x, 2)[1][0]),
    lambda x: jax.random.normal(jax.random.key(1), (6,)) @ x,
    lambda x: jnp.float32(2),
    lambda x: jnp.sin(jnp.outer(x, x[:5])[:, None] * x[:2, None]).sum((0, 2)).prod(),
    lambda x: jnp.sin(jnp.cumsum(jnp.outer(x, x[:5]).ravel())).sum(),
    lambda x: jnp.sin(lax.cumsum(jnp.outer(x, jnp.tile(x, 6)[:33]) / 9, 1, reverse=True)).sum(),
    lambda x: jnp.sin(jnp.outer(jnp.tile(x, 7)[:37], jnp.tile(x, 3)[:17])[..., None] * x).sum(
        (0, 2)
    )[3],
    lambda x: jnp.pad(jnp.outer(x, jnp.tile(x, 4)), ((1, 0), (2, 3)), constant_values=0.5).std(),
]


def by_lanes(function):
    return map_lanes(function, fill=True)


def by_vmap(function):
    return jax.vmap(function, -1, -1)


def assert_agree(program, *arguments):
    """`program(mapper, *arguments)` gives the same with either mapper."""
    ours, theirs = jax.jit(lambda *a: [program(m, *a) for m in (by_lanes, by_vmap)])(*arguments)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(theirs))
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    chex.assert_trees_all_close(ours, theirs, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_values_and_gradients(function):
    assert_agree(lambda mapper, x: mapper(jax.value_and_grad(function))(x), X)


@pytest.mark.workaround
@pytest.mark.parametrize("axis", [0, 1])
def test_fixed_indices_that_repeat_have_the_same_gradient(axis):
    first, second = np.random.default_rng(SEED).integers(-6, 6, (2, 150))

    def pairs(x):
        points = jnp.stack([x, x**2, jnp.sin(x)], 1 - axis)
        ends = (points[(slice(None),) * axis + (index,)] for index in (first, second))
        return jnp.sum(
            jnp.cos(jnp.subtract(*ends)) * np.arange(450).reshape(np.roll([150, 3], axis))
        )

    program = trace(lambda _, x: pairs(x), [], jax.ShapeDtypeStruct((6,), "f4"))
    ours = jax.jit(by_lanes(jax.grad(lambda x: program(x))))
    assert (
        "150"
        not in re.findall(r"(?s)stablehlo\.scatter.*?\}\) : \((.*?)\)", ours.lower(X).as_text())[0]
    )
    np.testing.assert_allclose(ours(X), by_vmap(jax.grad(pairs))(X), rtol=1e-3, atol=0.05)


def ode(x, c):
    term = diffrax.ODETerm(lambda t, y, rate: c - rate**2 * y)
    control = diffrax.PIDController(1e-5, 1e-5)
    solution = diffrax.diffeqsolve(
        term, diffrax.Bosh3(), 0.0, 1.0, 0.1, x[0], x[1], stepsize_controller=control
    )
    return solution.ys[0]


def root(x, c):
    solver = optimistix.Newton(1e-5, 1e-5)
    return optimistix.root_find(lambda y, a: y**3 + y - a, solver, jnp.zeros(()), c * x[0]).value


def checked(x, c):
    return equinox.error_if(x, jnp.abs(x) > 100 * c, "too large").sum()


@pytest.mark.parametrize("function", [ode, root, checked])
@pytest.mark.slow
def test_other_libraries_inside_a_callers_vmap(function):
    def program(mapper, x, constants):
        return jax.vmap(lambda c: mapper(jax.value_and_grad(lambda x: function(x, c)))(x))(
            constants
        )

    assert_agree(program, X, np.array([1.0, 2.0], np.float32))


def test_a_failed_check_still_raises():
    with pytest.raises(Exception, match="too large"):
        jax.block_until_ready(jax.jit(by_lanes(lambda x: checked(x, 1e-3)))(X))


def test_the_host_sees_each_lane_once_and_a_shared_value_once():
    seen = []

    def function(x):
        count, total = lax.scan(lambda c, v: ((c[0] + 1, c[1] + v), None), (0, 0.0), x)[0]
        jax.debug.callback(seen.append, count)
        jax.debug.callback(seen.append, x[0])
        return total

    jax.block_until_ready(jax.jit(by_lanes(function))(X))
    jax.effects_barrier()
    assert sorted(map(float, seen)) == sorted([6.0, *map(float, X[0])])


@pytest.mark.workaround
def test_an_ordinary_function_keeps_its_lanes_last():
    def function(x):
        points = jax.nn.relu(x).reshape(2, 3)
        return jnp.sum((points[np.array([0, 1, 0])] - MATRIX[:3, :3]) ** 2)

    def lanes_are_last(mapper):
        text = jax.jit(mapper(function)).lower(X).as_text()
        return "x15xf32" in text and "<15x2" not in text and "<15x3" not in text

    assert lanes_are_last(map_lanes) and not lanes_are_last(by_vmap)


# The rules below are deliberately not the true ones, so that losing a rule changes the answer.
@jax.custom_jvp
def own_tangent(x):
    return jnp.sin(x)


@jax.custom_vjp
def own_cotangent(x):
    return jnp.cos(x)


@jax.custom_batching.custom_vmap
def own_batching(x, y):
    return x + y


own_tangent.defjvps(lambda tangent, _, x: 3 * tangent)
own_cotangent.defvjp(lambda x: (jnp.cos(x), x), lambda x, cotangent: (cotangent * (x + 2),))
own_batching.def_vmap(lambda size, mapped, x, y: (x * 0 + size + 7.0 * mapped[1], mapped[0]))


def counted(x):
    """A mapped and a shared result of one operation."""
    return lax.scan(lambda c, v: ((jnp.sin(c[0]) + v, c[1] + 1), None), (0.0, 0), x)[0]


def through_a_reference(x, c):
    reference = jax.new_ref(jnp.zeros(6))
    reference[1:] += x[:5] * c
    return reference[...] + x


def with_keys(x, c):
    keys = jax.random.split(jax.random.fold_in(jax.random.key(0), jnp.argmax(x)), 4)
    keys = jnp.concatenate([keys.reshape(2, 2).T[0], jax.random.key(1)[None]])[np.array([2, 0])]
    return x + jax.random.normal(jnp.where(x[0] > x[1], keys[0], keys[1]), (6,))


def with_bits(x, c):
    octets = lax.bitcast_convert_type(jnp.argsort(x).astype("u4"), jnp.uint8)
    return x + lax.bitcast_convert_type(octets, jnp.uint32) / 6


def with_a_callback(x, c):
    shape = jax.ShapeDtypeStruct((6,), x.dtype)
    return x + jax.pure_callback(np.cos, shape, lax.stop_gradient(x), vmap_method="expand_dims")


def until_large(x, c):
    return x + lax.while_loop(lambda v: v < 3, lambda v: v + 1, lax.stop_gradient(x[0]))


OPERATIONS = [  # of six numbers and a closed-over one
    lambda x, c: x * c + jnp.abs(x + 9) ** c / 50,
    lambda x, c: (x.reshape(2, 3).T[:, None] * x[None, :2, None].mT).sum(1).ravel(),
    lambda x, c: x[np.array([4, 0, 4, 1, 2, 2])] - x[jnp.argmin(x)],
    lambda x, c: x.at[np.array([0, 2, 0])].add(x[3:] * c).at[jnp.argmax(x)].set(c),
    lambda x, c: x.at[np.array([1, 9, -1, 3, 3, 7])].get(mode="fill", fill_value=0.5),
    lambda x, c: jnp.cumsum(x) + lax.cumsum(x.reshape(2, 3), 1, reverse=True).ravel(),
    lambda x, c: jnp.where(x > 0.1, jnp.sort(x), c) + lax.top_k(x, 2)[0][1],
    lambda x, c: jnp.stack(jnp.unstack(x.reshape(3, 2))[::-1], 1).ravel() @ MATRIX,
    lambda x, c: jnp.convolve(x, x[:3], "same") + jnp.pad(x[:4] * c, 1, constant_values=c),
    lambda x, c: lax.cond(x[0] > 0, jnp.sin, lambda x: x * c, x),
    lambda x, c: lax.switch(counted(x)[1] - 5, [jnp.sin, jnp.cos], x + counted(x)[0]),
    lambda x, c: x + own_batching(lax.stop_gradient(x), counted(x)[1] * 1.0) / 20,
    lambda x, c: jax.checkpoint(lambda x: jax.jit(jax.nn.softmax)(x * c))(x),
    lambda x, c: own_tangent(x * c) + jax.nn.relu(x),
    lambda x, c: own_cotangent(x + c),
    lambda x, c: jax.vmap(lambda v: jnp.sum(jnp.sin(v * x)))(x),
    lambda x, c: equinox.error_if(x, jnp.isnan(x), "not a number"),
    through_a_reference,
    with_keys,
    with_bits,
    with_a_callback,
    until_large,
]


def plainly(mapper, function, x, c):
    return mapper(lambda x: function(x, c))(x)


def gradient_inside(mapper, function, x, c):
    return mapper(jax.value_and_grad(lambda x: function(x, c)))(x)


def gradient_outside(mapper, function, x, c):
    return jax.grad(lambda x: plainly(mapper, function, x, c).sum())(x)


def gradient_of_the_closure(mapper, function, x, c):
    return jax.grad(lambda c: plainly(mapper, function, x, c).sum())(c)


def under_vmap(mapper, function, x, c):
    return jax.vmap(lambda c: gradient_inside(mapper, function, x, c))(jnp.stack([c, c / 2]))


SETTINGS = [plainly, gradient_inside, gradient_outside, gradient_of_the_closure, under_vmap]
DEPTH = 3
CASES = [n if n < 8 else pytest.param(n, marks=pytest.mark.long) for n in range(40)]


@pytest.mark.parametrize("case", CASES)
def test_random_compositions(case):
    # Dealt from shuffled decks, so that eight cases already use every operation.
    generator = np.random.default_rng(SEED)
    deck = np.concatenate([generator.permutation(len(OPERATIONS)) for _ in range(6)])

    def function(x, c):
        for chosen in deck[DEPTH * case : DEPTH * (case + 1)]:
            x = 2 * jnp.sin(OPERATIONS[chosen](x, c) / 2) + MATRIX[0]
        return x @ MATRIX[1]

    setting = SETTINGS[case % len(SETTINGS)]
    assert_agree(lambda mapper, x, c: setting(mapper, function, x, c), X, np.float32(1.5))
