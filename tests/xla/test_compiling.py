import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.xla import caches, compiling
from pisaa_jax.xla.compiling import jit
from pisaa_jax.xla.platforms import platform_of
from tests.helpers import SEED, python

AT_A_BOUND = """
import jax.numpy as jnp, numpy as np
from pisaa_jax.xla.compiling import jit

def held(x, low, high, slope, other, scale, wraps):
    slope = (slope + other).reshape(x.shape) * scale[:, None]
    slope = jnp.where(jnp.isfinite(slope), slope, 0)
    leaves = ((x <= low[:, None]) & (slope > 0)) | ((x >= high[:, None]) & (slope < 0))
    return jnp.where(leaves & ~wraps[:, None], 0, slope)

for size in (18, 51, 114):
    one, slope = np.ones(size, "f4"), np.ones((size // 3, 3, 8), "f4")
    assert (jit(held)(np.zeros((size, 8), "f4"), -one, one, slope, slope, one, one < 0) == 2).all()
"""


def test_a_vector_spread_over_eight_lanes_compiles_with_the_users_options():
    """With AVX-512, LLVM's levels 1 and 2 abort on this, so it runs in a process of its own."""
    done = python("-c", AT_A_BOUND)
    assert done.returncode == 0, done.stderr


NAMES = "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh exp expm1 log log1p cbrt"


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_elementary_function_is_right_with_the_users_options(dtype, optimised):
    functions = {name: lambda x, xp, name=name: getattr(xp, name)(x) for name in NAMES.split()}
    functions["arctan2 over a constant"] = lambda x, xp: xp.arctan2(x, 1)
    functions["arctan2"] = lambda x, xp: xp.arctan2(x, x[::-1])
    functions["power"] = lambda x, xp: x ** x[::-1]
    x = np.random.default_rng(SEED).uniform(0.05, 0.95, 256).astype(dtype)
    for name, function in functions.items():
        with jax.enable_x64(dtype == "f8"):
            got = jit(lambda x, function=function: function(x, jnp))(x)
        np.testing.assert_allclose(got, function(x, np), rtol=1e-5, err_msg=name)


def test_an_arctangent_inside_a_loop_is_right_and_is_traced_once(optimised):
    def twice(x):
        traces.append(1)
        return jax.lax.fori_loop(0, 2, lambda _, x: jnp.arctan(x), x)

    traces, compiled, x = [], jit(twice), np.linspace(-3, 3, 256, dtype="f4")
    for _ in range(3):
        np.testing.assert_allclose(compiled(x), np.arctan(np.arctan(x)), rtol=1e-5)
    assert len(traces) == 1


@pytest.mark.workaround
def test_an_option_that_xla_refuses_is_dropped(monkeypatch, optimised):
    unknown = {"xla_cpu_option_of_another_version": True}
    monkeypatch.setattr(compiling, "CPU_OPTIONS", compiling.CPU_OPTIONS | unknown)
    monkeypatch.setattr(compiling, "_refused", set())
    assert jit(lambda x: compiling.store(x + 1))(1) == 2
    options = compiling.compiler_options()
    assert not unknown.keys() & options and options["xla_cpu_multi_thread_eigen"] is False


def test_the_options_follow_the_arguments_and_not_the_default_backend(monkeypatch):
    on_cpu = jax.device_put(np.ones(2), jax.devices("cpu")[0])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "devices", lambda *_: [types.SimpleNamespace(platform="gpu")])
    assert platform_of(({"x": on_cpu}, 1.0)) == "cpu" and platform_of((np.ones(2),)) == "gpu"


ON_A_NEWER_JAX = """
import jax, jax.numpy as jnp, numpy as np
jax.__version_info__ = (99, 0, 0)
import pisaa_jax as pj
from pisaa_jax.xla.jaxprs import equations

def refusing_options(function, compiler_options=None, jit=jax.jit, **keywords):
    assert not compiler_options
    return jit(function, **keywords)

jax.jit = refusing_options
rugged = lambda x: jnp.sum(x * x - jnp.cos(9 * x))
assert abs(pj.minimize(rugged, [(-2, 3)] * 2, max_evaluations=2000).fun + 2) < 1e-4
algorithm = pj.pisaa(pj.Problem(rugged, pj.Box([-2] * 20, 3)), 16)
state = jax.eval_shape(algorithm.init, jax.random.key(0))
names = {step.primitive.name for step in equations(jax.make_jaxpr(algorithm.step)(state).jaxpr)}
assert "cos" in names and not names & {"store", "sine", "cosine"}, names
"""


def test_a_jax_newer_than_any_tested_gets_plain_jit_and_vmap():
    done = python("-c", ON_A_NEWER_JAX, PISAA_PLAIN_XLA="")
    assert done.returncode == 0, done.stderr


def test_without_a_cpu_backend_only_a_python_function_fails_and_says_what_to_set(monkeypatch):
    def without_cpu(*arguments, backend=None, usual=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return usual(*arguments, backend=backend)

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    assert pj.minimize(lambda x: jnp.sum(x**2), [(-1, 2)], max_evaluations=100).fun < 1e-6
    with pytest.raises(RuntimeError, match="Set JAX_PLATFORMS=.*,cpu"):
        pj.minimize(lambda x: x[0] ** 2, [(-1, 2)], workers=map)


@pytest.mark.slow
@pytest.mark.parametrize(("most_traces", "most_maps"), [(4, np.inf), (32, -1)])
def test_the_programs_of_earlier_objectives_are_let_go(most_traces, most_maps, monkeypatch):
    monkeypatch.setattr(caches, "MOST_TRACES", most_traces)
    monkeypatch.setattr(caches, "MOST_MAPS", most_maps)
    client, counts = jax.devices()[0].client, []
    for centre in np.random.default_rng(SEED).random(10).tolist():
        result = pj.minimize(
            lambda x, c=centre: jnp.sum((x - c) ** 2), [(-1, 2)], max_evaluations=60
        )
        assert result.x == pytest.approx(centre, abs=1e-3)
        counts.append(len(client.live_executables()))
    assert counts[9] <= counts[5] and max(np.diff(counts)) > 0
