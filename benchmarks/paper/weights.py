"""How θ converges. This uses the pure layer, whose step sizes settle, so that θ is unbiased."""

import contextlib
import time

import jax
import numpy as np

import pisaa_jax as pj
from benchmarks.paper.lab import Curves
from pisaa_jax.core.algorithm import iterate
from pisaa_jax.core.state import LAP
from pisaa_jax.files.atomic import replacing
from pisaa_jax.runtime.device_pool import DevicePool
from pisaa_jax.sampling.chains import fetch, send
from pisaa_jax.xla.compiling import jit

RECORDS = 24
LONGEST_STRETCH = 10**5  # iterations
SECONDS_BETWEEN_SAVES = 30
LONGER = 10
COUNTED = 20  # subregions, by mass: in the rarest, even the longer run has not converged


def log_weights(lab, name, problem, keywords, replicates):
    """`θ + log(π + π_e)`, up to a constant, as `(replicates, records, subregions)`."""
    settings = ("population", "temperature", "gain", "partition", "moves")
    algorithm = pj.pisaa(problem, *(keywords[setting] for setting in settings))

    def compute(checkpoint):
        keys = jax.random.split(jax.random.key(algorithm.population), replicates)
        state = jax.vmap(algorithm.init, (0, None))(keys, keywords.get("x0"))
        ends = np.geomspace(10, keywords["iterations"], RECORDS).round().astype(int)
        return _follow(algorithm, state, np.unique(ends), checkpoint)

    return lab.kept(name, keywords, compute)


def errors_against_longer_run(lab, name, problem, preset):
    """Return `run(κ, equal_cost)`: log10 of the squared error of the centred log weights."""
    iterations = preset["iterations"]
    last_temperature = float(preset["temperature"](iterations))
    held = preset | {"iterations": LONGER * iterations, "temperature": last_temperature}
    keywords = lab.sized(problem, held, 30, equal_cost=False)
    reference = log_weights(
        lab, (*name, "reference"), problem, keywords, max(2, lab.scale.replicates // 6)
    )
    truth = reference.final.mean(0)
    # The last subregion has no upper edge, and holds the chains that are trapped.
    counted = np.argsort(np.where(reference.last.all(0), -truth, np.inf)[:-1])[:COUNTED]

    def run(population, equal_cost=False):
        keywords = lab.sized(problem, preset, population, equal_cost)
        curves = log_weights(lab, name, problem, keywords, lab.scale.replicates)
        errors = (curves.values - truth)[..., counted]
        return curves._replace(values=np.log10(errors.var(-1) * len(counted) + 1e-12))

    return run


def _follow(algorithm, state, ends, checkpoint):
    leaves, structure = jax.tree.flatten(state)
    records = np.zeros((0, *state.theta.shape))
    if checkpoint.exists():
        with np.load(checkpoint) as saved:
            records, *leaves = saved.values()
    state, saved_at = structure.unflatten(map(np.asarray, leaves)), time.monotonic()
    # Counted as one chain each, the replicates form one block for each core.
    with contextlib.closing(DevicePool(jax.devices(), len(state.theta), 1, None)) as device_pool:
        while len(records) < len(ends):
            left = ends[len(records)] - int(state.laps[0]) * LAP - int(state.iteration[0])
            length = np.array([min(left, LONGEST_STRETCH)], "i4")
            blocks = device_pool.map(
                lambda _, block, n=length: _advance(algorithm, block, n), send(device_pool, state)
            )
            state = fetch(device_pool, blocks)
            if left <= LONGEST_STRETCH:
                records = np.concatenate(
                    [records, [state.theta + np.log(_shares(algorithm, state))]]
                )
            if time.monotonic() - saved_at >= SECONDS_BETWEEN_SAVES:
                with replacing(checkpoint) as file:
                    np.savez(file, records, *jax.tree.leaves(state))
                saved_at = time.monotonic()
    return Curves(ends, records.swapaxes(0, 1), state.seen)


@jit
def _advance(algorithm, state, lengths):
    return iterate(algorithm, state, lengths, lambda _: ())[0]


def _shares(algorithm, state):
    """`π + π_e`, also where a subregion has not been seen and its θ is still 0."""
    desired = np.asarray(algorithm.desired, float)
    spare = np.sum(desired * ~state.seen, 1, keepdims=True) / state.seen.sum(1, keepdims=True)
    return np.maximum(desired + spare, 1e-30)
