"""`minimize` inside the caller's `jit`, `vmap` and `scan`."""

import json

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from benchmarks import batch
from pisaa_jax.runtime.settings import ACCELERATOR_REPLICATES
from tests.helpers import SEED, bowl, python, rugged


@pytest.mark.long
def test_a_batch_of_period_fits_is_solved_and_shards():
    done = python("-m", "tests.sharded_fits", JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
    assert done.returncode == 0, done.stderr
    run = json.loads(done.stdout)
    assert run["solved"] >= 0.99 and run["rows"] == [125] * 4 and not run["gathers"]


def test_everything_may_be_traced_and_the_result_is_a_pytree():
    def search(centre, high, x0, seed):
        bounds = {"b": (-5, high), "a": (jnp.full(2, -5), 5)}

        def loss(p, centre):
            return rugged(jnp.append(p["a"], p["b"]), centre)

        start = {"b": x0, "a": jnp.zeros(2)}
        return pj.minimize(loss, bounds, (centre,), x0=start, seed=seed, max_evaluations=20_000)

    centres, highs = jnp.array([1.0, -2.0, 3.0, 1.0]), jnp.array([5.0, 5.0, 2.0, 5.0])
    result = jax.jit(jax.vmap(search))(centres, highs, jnp.zeros(4), jnp.array([0, 1, 2, 0]) + SEED)
    np.testing.assert_allclose(result.x["a"], np.tile(centres[:, None], 2), atol=2e-3)
    np.testing.assert_allclose(result.x["b"], [1, -2, 2, 1], atol=2e-3)
    assert all(isinstance(leaf, jax.Array) and len(leaf) == 4 for leaf in jax.tree.leaves(result))
    assert result.success.all() and (result.nfev > 19_000).all() and (result.nfev <= 20_000).all()
    # A member's search does not depend on its place in the batch.
    np.testing.assert_array_equal(result.trace.best_energy[0], result.trace.best_energy[3])
    first = jax.tree.map(lambda leaf: leaf[0], result)
    assert "fun" in repr(first) and first.statistics.moves[0] == "metropolis"


def test_inside_scan_with_a_key_and_iterations():
    def step(centre, key):
        keywords = {"moves": [pj.moves.metropolis()], "polish": False, "iterations": 400}
        result = pj.minimize(bowl, [(-9, 9)], (centre,), seed=key, target=1e-3, **keywords)
        return result.x[0] + 1, result

    _, results = jax.lax.scan(step, 0.0, jax.random.split(jax.random.key(SEED), 3))
    np.testing.assert_allclose(results.x[:, 0], [0, 1, 2], atol=0.05)
    assert results.nit.tolist() == [400] * 3 and results.success.all()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"max_time": 1}, "max_time"),
        ({"progress": True, "callback": print}, "progress and callback"),
        ({"checkpoint": "run.npz"}, "checkpoint"),
        ({"devices": 1}, "devices"),
        ({"workers": map}, "workers"),
        ({"vectorized": True}, "vectorized"),
        ({"seed": None}, "seed=None"),
        ({"iterations": None}, "iterations or max_evaluations"),
    ],
)
def test_keywords_that_need_the_host_are_named(keywords, words):
    def search(centre):
        return pj.minimize(bowl, [(0, 1)], (centre,), **{"iterations": 10} | keywords).x

    with pytest.raises((TypeError, ValueError), match=words):
        jax.jit(search)(0.5)


def test_the_whole_search_lowers_for_accelerators_at_their_sizes():
    def search(times, values):
        keywords = {"max_evaluations": 10**8, "replicates": ACCELERATOR_REPLICATES}
        return pj.minimize(batch.loss, batch.BOUNDS, (times, values), **keywords)

    times, values, _ = batch.curves(1, SEED)
    text = jax.export.export(jax.jit(search), platforms=["cuda", "tpu"])(times[0], values[0])
    lines = [line for line in text.mlir_module().splitlines() if 'dense<"0x' not in line]
    for absent in ("xf64", "<f64", "custom_call", "stablehlo.send", "optimization_barrier"):
        assert not [line for line in lines if absent in line]
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
