"""A script: a batch that is sharded on an explicit axis goes through each kind of call."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import pisaa_jax as pj
from benchmarks import survey

BOUNDS = [(-10, 10)] * 2


def energy(x, posterior):
    return -survey.logdensity(x, posterior)


def sampled(posterior):
    return pj.sample(survey.logdensity, BOUNDS, (posterior,), max_evaluations=20_000)


def closing_over(posterior):
    return pj.minimize(lambda x: energy(x, posterior), BOUNDS, max_evaluations=2000).x


if __name__ == "__main__":
    mesh = jax.make_mesh((2,), ("members",), (AxisType.Explicit,))
    posteriors = survey.batch_of(4, 2, 3)
    sharded = jax.device_put(posteriors, NamedSharding(mesh, PartitionSpec("members")))
    samples = jax.jit(jax.vmap(sampled))(sharded)
    assert [len(shard.data) for shard in samples.draws.addressable_shards] == [2, 2]
    assert np.allclose(samples.log_evidence, posteriors.log_evidence, atol=0.15)
    assert samples.expectation().shape == samples.quantile(0.5).shape == (4, 2)
    assert samples.resample(5).shape == (4, 5, 2) and "each" in repr(samples)
    for call in pj.minimize, pj.density_of_states:
        batch = jax.vmap(lambda p, call=call: call(energy, BOUNDS, (p,), max_evaluations=50_000))
        jax.jit(batch).trace(sharded)
    with pytest.raises(ValueError, match="Pass that data in args"):
        jax.jit(jax.vmap(closing_over)).trace(sharded)
