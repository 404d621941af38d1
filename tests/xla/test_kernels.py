import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import pisaa_jax as pj
from pisaa_jax.core.algorithm import iterate
from pisaa_jax.xla import compiling, kernels
from pisaa_jax.xla.compiling import store
from tests.helpers import SEED

pytestmark = pytest.mark.skipif(not kernels.IS_TESTED, reason="this XLA gets no merged loops")
MARK = "xla_cpu_small_call"
INDICES = np.array([3, -1, 3, 99, 0, -99], "i4")


def elementary(x):
    unit = jnp.tanh(x) * 0.9
    functions = [jnp.arccos, jnp.arcsin, jnp.arcsinh, jnp.arctanh, jnp.cbrt, jnp.cosh, jnp.sinh]
    functions += [jnp.tan, jnp.expm1, jnp.exp2, jnp.log1p, jnp.round, jnp.sin, jnp.cos, jnp.sign]
    functions += [special.erf, special.erfc, special.erfinv, jax.nn.sigmoid]
    positive = [jnp.arccosh, special.gammaln, special.digamma, lax.rsqrt, lambda y: y**unit % 3]
    return [f(unit) for f in functions] + [f(2 + unit) for f in positive]


def scatters(x):
    rows = jnp.abs(x[:, 0] * 9).astype("i4") % 7
    return [
        x.at[INDICES].add(x[:6]),
        x.at[:, INDICES].add(x[:, :6], mode="clip"),
        x.at[INDICES[1:], 2:5].set(x[:5, :3]),
        x.at[INDICES, INDICES[::-1]].add(1.0),
        x.at[np.array([1, 200], "u1")].add(1.0),
        x.at[INDICES[:0]].add(1.0),
        jax.vmap(lambda row, i: row.at[i].set(7.0))(x, rows),
        jax.vmap(lambda row, i: row.at[jnp.stack([i, i])].add(1.0), (0, 0), 1)(x, rows),
        jax.grad(lambda x: jnp.sum(x[INDICES[:3]] ** 2))(x),
    ]


def products_and_sums(x):
    wide, cube = jnp.tile(x, (3, 4)), x.reshape(4, 10, -1)
    products = [
        x[:30] @ x.T,
        x.T[:20] @ x,
        x @ x[0],
        wide[:30, :70] @ wide[:70, :70],
        cube @ cube.mT,
    ]
    whole = x.astype("i4")
    sums = [x.sum(), x.max(0), x.cumsum(0), x.argmin(1), jnp.prod(x[:3], 0), whole[:9] @ whole.T]
    return products + sums + [jnp.pad(x, 2)[::-1], store(x * 2) + 1]


def in_a_loop(function):
    def loop(x, unread, count):
        def body(_, carry):
            return carry[0] + 0.25, function(carry[0] + 0 * unread[:0].sum())

        return lax.fori_loop(0, count, body, (x, jax.tree.map(jnp.zeros_like, function(x))))[1]

    return loop


def compiled(function, *arguments, unoptimised=False):
    options = compiling.compiler_options(unoptimised)
    merged = jax.jit(kernels.with_merged_loops(function), compiler_options=options)
    return merged.lower(*arguments).compile()


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("function", [elementary, scatters, products_and_sums])
def test_a_merged_loop_computes_the_same(function, x64):
    with jax.enable_x64(x64):
        x = jnp.asarray(np.random.default_rng(SEED).normal(size=(40, 33)))
        program = compiled(in_a_loop(function), x, x, 2)
        assert MARK in program.as_text()
        plain = jax.jit(function, compiler_options=compiling.compiler_options(unoptimised=True))
        tolerance = 1e-10 if x64 else 2e-4
        for ours, theirs in zip(program(x, x, 2), plain(x + 0.25), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("function", [jnp.sort, jnp.linalg.inv, lambda x: jnp.fft.fft(x).real])
def test_a_loop_that_needs_the_runtime_is_left_alone(function):
    merged = jax.jit(kernels.with_merged_loops(in_a_loop(function)))
    assert MARK not in merged.lower(jnp.eye(3), jnp.eye(3), 2).as_text()


def test_a_plain_loop_inside_such_a_loop_is_merged():
    def nested(x, count):
        return lax.fori_loop(0, count, lambda _, x: in_a_loop(jnp.cos)(jnp.sort(x), x, count), x)

    x = jnp.linspace(3, 0, 50)
    program = compiled(nested, x, 2, unoptimised=True)
    assert MARK in program.as_text()
    expected = np.cos(np.sort(np.cos(np.sort(x) + 0.25)) + 0.25)
    np.testing.assert_allclose(program(x, 2), expected, atol=1e-5)


@pytest.mark.parametrize(("side", "is_merged"), [(30, True), (60, False)])
def test_a_product_that_a_kernel_would_not_vectorise_stays_outside(side, is_merged):
    (product,) = jax.make_jaxpr(jnp.dot)(np.ones((side, side)), np.ones((side, 64))).eqns
    assert kernels._is_plain(product) == is_merged


@pytest.mark.parametrize("name", ["rastrigin", "protein", "network", "image"])
def test_the_built_in_problems_run_as_one_kernel(name):
    problems, moves = pj.problems, None
    problem = {
        "rastrigin": lambda: problems.rastrigin(4),
        "protein": lambda: problems.ab_protein("ABBAB", 3),
        "network": lambda: problems.bayesian_network({"a": [0, 1, 1], "b": [0, 1, 0]}),
        "image": lambda: problems.image_restoration(np.eye(5)),
    }[name]()
    if name == "protein":
        moves = [pj.moves.leap(), pj.moves.differential(), pj.moves.hamiltonian()]
    algorithm = pj.pisaa(problem, 16, moves=moves)
    state = jax.eval_shape(jax.vmap(algorithm.init), jax.random.split(jax.random.key(0), 2))
    loop = kernels.with_merged_loops(lambda *a: iterate(*a, lambda state: state.best_energy))
    equations = jax.make_jaxpr(loop)(algorithm, state, np.ones(3, "i4")).eqns
    assert [e.primitive.name for e in equations] == ["closed_call", "xla_metadata_value"]
