"""The phases for a noisy function: average towards its best point, and measure that afresh."""

import dataclasses

import numpy as np

from pisaa_jax.optimize.local import cma
from pisaa_jax.optimize.phases.cma_es import MOST_SAMPLES, Run, evolved, fewest_samples
from pisaa_jax.optimize.state import Context, Phase

NOISY_SPREAD = 1e-2  # of the box's scale; it then widens until the noise no longer hides the trend


@dataclasses.dataclass
class Averaging(Phase):
    """CMA-ES from a noisy energy's best point, with generations that average the noise out."""

    name = "averaging"
    run: Run | None = None

    def begin(self, context: Context) -> bool:
        search, fewest = context.search, fewest_samples(context)
        if search.noise is None or context.allowance.evaluations < 20 * fewest:
            return False
        x = search.best_x[search.best_energy.argmin()].astype(float)
        values = context.evaluator.energies(np.tile(x, (fewest, 1)))
        search.noise = search.noise._replace(
            size=float(np.nan_to_num(values.std(ddof=1))) or search.noise.size, x=x
        )
        evaluations = min(context.allowance.evaluations, 2 * context.evaluator.spent)
        samples = np.clip(
            evaluations / cma.generations(context.configuration.dimension), fewest, MOST_SAMPLES
        )
        self.run = Run(cma.init(x, NOISY_SPREAD), int(samples), 0, x)
        return True

    def step(self, context: Context) -> bool:
        noise = context.search.noise
        assert self.run is not None and noise is not None and noise.x is not None
        self.run = evolved(context, self.run, noise.size)
        mean = noise.x + (self.run.gaussian.mean - noise.x) * 3 / (self.run.generation + 2)
        context.search.noise = noise._replace(
            x=context.configuration.box.nearest(mean, np), values=np.zeros(0)
        )
        return context.progress < 1


@dataclasses.dataclass
class Estimate(Phase):
    """Evaluate the estimate of a noisy energy's best point afresh, so that no luck is left in."""

    name = "estimate"

    def step(self, context: Context) -> bool:
        search, noise = context.search, context.search.noise
        assert noise is not None
        luckiest = search.best_x[search.best_energy.argmin()]
        x = luckiest if noise.x is None else noise.x
        count = int(np.clip(context.left.evaluations, 1, fewest_samples(context)))
        values = context.evaluator.energies(np.tile(x, (count, 1)))
        # An average can miss a narrow minimum. No luck explains a gap this wide, so go back.
        has_missed = not values.mean() < search.lowest + 8 * max(noise.size, values.std())
        if has_missed and not noise.values.size and (x != luckiest).any():
            search.noise = noise._replace(x=luckiest)
            return True
        search.noise = noise._replace(x=x, values=np.append(noise.values, values))
        return context.progress < 1
