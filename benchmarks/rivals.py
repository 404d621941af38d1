"""Other libraries' minimisers, each restarting on one core until its time is up.

They get the same compiled energy as we do, in float64 where they work in it, and its gradient.
"""

import contextlib
import functools
import os
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from benchmarks import suite
from benchmarks.targets import NEAR
from pisaa_jax.xla.compiling import compiler_options
from pisaa_jax.xla.vectorising import map_lanes

BATCHES = (16, 256)  # populations are padded to these sizes, so that few compile


class TimeIsUp(Exception):
    pass


class Objective:
    """Keeps the best value, and raises at the deadline or the best known one."""

    def __init__(self, name, deadline):
        problem = self.problem = suite.problem(name)
        box, self.dim = problem.space, problem.space.lower.size
        self.low, self.width, self.periodic = box.lower, box.upper - box.lower, box.has_periods
        # Angles need no walls, and these methods do better without them.
        self.bounds = None if self.periodic else optimize.Bounds(box.lower, box.upper)
        self.box, energy = optimize.Bounds(box.lower, box.upper), problem.evaluate
        self.deadline, self.best, best = deadline, np.inf, suite.best_known(name)
        self.target = -np.inf if best is None else best + NEAR
        jit = functools.partial(jax.jit, compiler_options=compiler_options())
        self._one, self._both = jit(energy), jit(jax.value_and_grad(energy))
        self._many = jit(map_lanes(energy))

    def __call__(self, x):
        return self.seen(float(self._one(x)))

    def with_gradient(self, x):
        value, gradient = self._both(x)
        return self.seen(float(value)), np.asarray(gradient)

    def columns(self, x):
        count = x.shape[1]
        size = BATCHES[0] if count <= 4 * BATCHES[0] else BATCHES[1]
        parts = [x[:, np.arange(i, i + size) % count] for i in range(0, count, size)]
        values = np.concatenate([self._many(part) for part in parts])[:count]
        values = np.where(np.isfinite(values), values, 1e300)
        self.seen(values.min())
        return values

    def seen(self, value):
        if time.monotonic() > self.deadline:
            raise TimeIsUp
        self.best = min(self.best, value)
        if value <= self.target:
            raise TimeIsUp
        return value

    def random(self, generator):
        return self.low + self.width * generator.random(self.dim)

    def descend(self, x):
        return optimize.minimize(
            self.with_gradient, x, jac=True, method="L-BFGS-B", bounds=self.bounds
        )


def dual_annealing(f, generator):
    def local(_, x, **__):
        found = f.descend(x)
        found.x = f.low + (found.x - f.low) % f.width if f.periodic else found.x
        return found

    bounds = list(zip(f.box.lb, f.box.ub, strict=True))
    optimize.dual_annealing(f, bounds, rng=generator, minimizer_kwargs={"method": local})


def differential_evolution(f, generator):
    keywords = {"vectorized": True, "updating": "deferred", "polish": False}
    # Stops a little early, so that there is time for the polish that it would end with.
    late = lambda *_, **__: time.monotonic() > f.deadline - 0.3  # noqa: E731
    f.descend(
        optimize.differential_evolution(
            f.columns, f.box, rng=generator, callback=late, **keywords
        ).x
    )


def basinhopping(f, generator):
    local = {"method": "L-BFGS-B", "jac": True, "bounds": f.bounds}
    keywords = {"niter": 1000, "stepsize": f.width.mean() / 10, "minimizer_kwargs": local}
    optimize.basinhopping(f.with_gradient, f.random(generator), rng=generator, **keywords)


def bipop(f, generator):
    import cma

    options = {"verbose": -9, "seed": int(generator.integers(1, 2**31)), "verb_log": 0}
    options["bounds"] = None if f.periodic else [f.box.lb, f.box.ub]
    cma.fmin2(
        None,
        lambda: f.random(generator),
        f.width.mean() / 4,
        options,
        parallel_objective=lambda points: f.columns(np.transpose(points)).tolist(),
        restarts=9,
        bipop=True,
    )


def evosax(f, generator):
    start, advance = _evosax_programs(f)
    with jax.enable_x64(False):
        key, stalled, best = jax.random.key(generator.integers(2**31)), 0, np.inf
        state = start(key)
        while stalled < 8:
            key, state = advance(key, state)
            value = f.seen(float(state.best_fitness))
            stalled, best = 0 if value < best - 1e-6 * abs(value) else stalled + 1, min(best, value)


@functools.cache
def _evosax_programs(f):
    from evosax.algorithms import CMA_ES

    with jax.enable_x64(False):
        strategy = CMA_ES(1024, jnp.zeros(f.dim))
        params = strategy.default_params.replace(std_init=0.25)
        energy = jax.tree.map(lambda leaf: jnp.array(np.array(leaf)), f.problem).evaluate

    def fitness(unit):
        inside = unit if f.periodic else jnp.clip(unit, 0, 1)
        value = energy(f.low.astype("f4") + f.width.astype("f4") * inside)
        value += (1 + jnp.abs(value)) * jnp.sum((unit - inside) ** 2)
        return jnp.where(jnp.isfinite(value), value, 1e30)

    def generation(carry, _):
        key, asking, telling = jax.random.split(carry[0], 3)
        points, state = strategy.ask(asking, carry[1], params)
        return (
            key,
            strategy.tell(telling, points, map_lanes(fitness)(points.T), state, params)[0],
        ), None

    def start(key):
        return strategy.init(key, jax.random.uniform(key, (f.dim,)), params)

    def advance(key, state):
        return jax.lax.scan(generation, (key, state), length=10)[0]

    return [jax.jit(p, compiler_options=compiler_options()) for p in (start, advance)]


RIVALS = {
    "dual_annealing": dual_annealing,
    "differential_evolution": differential_evolution,
    "basinhopping": basinhopping,
    "pycma BIPOP": bipop,
    "evosax CMA-ES": evosax,
}


def serve(core, connection):
    """A worker process: runs one rival for each request."""
    import cma  # noqa: F401  (not on the clock)

    os.sched_setaffinity(0, {core})
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    while request := connection.recv():
        name, rival, seed, seconds = request
        jax.clear_caches()
        generator, started = np.random.default_rng([seed, core]), time.monotonic()
        f = Objective(name, started + seconds)
        with contextlib.suppress(TimeIsUp):
            while True:
                RIVALS[rival](f, generator)
        connection.send((f.best, time.monotonic() - started))
