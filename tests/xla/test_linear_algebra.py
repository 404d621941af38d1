import re

import jax
import jax.numpy as jnp
import jax.scipy.linalg as sl
import numpy as np
import pytest

from pisaa_jax.xla.compiling import jit
from tests.helpers import SEED

FACTORS = np.random.default_rng(SEED).normal(size=(3, 7, 4, 4)).astype("f4")
MATRICES = FACTORS @ FACTORS.swapaxes(-1, -2) + 4 * np.eye(4, dtype="f4")


def everything(a):
    one = a[0]
    return (
        jnp.linalg.cholesky(a),
        jnp.linalg.solve(a, one),
        jnp.linalg.eigvalsh(a),
        jnp.sort(jnp.linalg.eigvals(a).real),
        jnp.linalg.lstsq(a, one)[0],
        jnp.linalg.qr(a)[1],
        jax.lax.linalg.tridiagonal_solve(one.at[0].set(0), one + 50, one.at[-1].set(0), a),
        jax.lax.fori_loop(0, 2, lambda _, b: jax.lax.cond(b[0, 0] > 0, sl.inv, abs, b), a),
    )


def likelihood(a):
    factor = jax.checkpoint(jnp.linalg.cholesky)(a)
    return jnp.sum(sl.solve_triangular(factor, jnp.ones(4), lower=True) ** 2) + sl.det(a)


def lapack_calls(function, *arguments, platform="cpu"):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    return re.findall(r"custom_call @(?:lapack|cusolver)_.* : \(tensor<([\dx]+)x", text)


def assert_same_and_unbatched(ours, plain, *arguments):
    shapes = lapack_calls(ours, *arguments)
    assert shapes and all(shape.count("x") <= 1 for shape in shapes), shapes
    assert any(shape.count("x") > 1 for shape in lapack_calls(plain, *arguments))
    got, expected = (jax.tree.leaves(jax.jit(f)(*arguments)) for f in (ours, plain))
    for one, other in zip(got, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3, atol=1e-4)


def test_no_factorisation_reaches_the_cpu_in_a_batch():
    assert_same_and_unbatched(jit(jax.vmap(everything)), jax.vmap(everything), MATRICES[0])


def test_nor_under_a_callers_own_vmap():
    def around(function):
        return jax.vmap(jax.vmap(function), 1)

    assert_same_and_unbatched(around(jit(likelihood)), around(likelihood), MATRICES)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_nor_under_a_callers_own_derivative(derivative):
    def solved(a):
        return jnp.sum(sl.cho_solve(sl.cho_factor(a), jnp.ones(4)) ** 2)

    ours, plain = (jax.vmap(derivative(f)) for f in (jit(solved), solved))
    assert_same_and_unbatched(ours, plain, MATRICES[0])


def test_an_accelerator_keeps_its_batch():
    text = jax.jit(jit(jnp.linalg.cholesky)).trace(MATRICES).lower(lowering_platforms=("tpu",))
    assert "cholesky" in text.as_text() and "while" not in text.as_text()


def test_inside_a_callers_trace_ffts_run_in_turn():
    ours = jax.jit(jax.vmap(jit(jnp.fft.rfft)))
    assert re.findall(r"stablehlo.fft .*\(tensor<(\w+)>", ours.lower(MATRICES).as_text()) == [
        "4xf32"
    ]
    np.testing.assert_allclose(ours(MATRICES), np.fft.rfft(MATRICES), rtol=1e-4, atol=1e-4)
