"""Many short runs of differential evolution, each followed by CMA-ES, that build on each other.

Their ends are kept apart in a pool. Most runs search only the box that two good ends span, which
keeps what those agree on. That suits narrow funnels, as of spacecraft trajectories.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from pisaa_jax.optimize import starts
from pisaa_jax.optimize.archive import Minimum
from pisaa_jax.optimize.local import cma
from pisaa_jax.optimize.phases import cma_es
from pisaa_jax.optimize.state import Context, Phase

POPULATION, ELITE = 32, 3
FIRST_LENGTH, LONGEST = 80, 800  # of a run, in evaluations for each coordinate
FIRST_RUNS = 20  # search the whole box. So many more add `FIRST_LENGTH` to the length
SPANNED = 0.6  # of the later runs
PARENT_RANK = 10  # the mean place of a parent in the pool
MOST_ENDS = 100
# Of the box's scale:
APART, NARROWEST = 0.075, 1e-3


class Population(NamedTuple):
    x: np.ndarray
    energy: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    origin: int


@dataclasses.dataclass
class Evolution(Phase):
    name = "differential evolution"
    ends: tuple[Minimum, ...] = ()  # the lowest first
    runs: int = 0
    population: Population | None = None
    run: cma_es.Run | None = None  # that goes on from it
    generations: int = 0  # that are left to whichever of the two is in hand

    def begin(self, context: Context) -> bool:
        return context.configuration.fits_gaussians and context.progress < 1

    def step(self, context: Context) -> bool:
        if self.run is not None:
            self.run = cma_es.evolved(context, self.run)
            self.generations -= 1
            if self.generations <= 0 or self.run.finish is not None:
                self._keep(context, self.run)
        elif self.population is None:
            self.population = self._drawn(context)
            self.generations = self._length(context, 0.35)
        elif self.generations > 0:
            self.population = evolved(context, self.population)
            self.generations -= 1
        else:
            self.run, self.population = _gaussian_at(context, self.population), None
            self.generations = self._length(context, 0.65)
        return context.progress < 1

    def _length(self, context: Context, share: float) -> int:
        each = min(FIRST_LENGTH * (1 + self.runs / FIRST_RUNS), LONGEST)
        luck = context.search.generator.uniform(0.3, 2.3)
        return int(share * luck * each * context.configuration.dimension / POPULATION)

    def _drawn(self, context: Context) -> Population:
        configuration, box = context.configuration, context.configuration.box
        search = context.search
        generator, count = search.generator, max(POPULATION, configuration.workers)
        if self.runs < FIRST_RUNS or len(self.ends) < 2 or generator.random() > SPANNED:
            x, origin = starts.uniform(configuration, generator, count), search.new_origins(1)[0]
            return Population(x, context.evaluator.energies(x), box.lower, box.upper, int(origin))
        chances = np.exp(-np.arange(len(self.ends)) / PARENT_RANK)
        ranks = generator.choice(len(chances), 2, replace=False, p=chances / chances.sum())
        better, worse = self.ends[ranks.min()], self.ends[ranks.max()]
        reach = np.abs(worse.x - better.x) * generator.uniform(1, 3) + NARROWEST * box.scale
        lower = np.maximum(better.x - reach, box.lower)
        upper = np.minimum(better.x + reach, box.upper)
        x = generator.uniform(lower, upper, (count, len(lower)))
        return Population(x, context.evaluator.energies(x), lower, upper, better.origins[0])

    def _keep(self, context: Context, run: cma_es.Run) -> None:
        """An end replaces those near it, unless one of them is lower."""
        self.run, self.runs, box = None, self.runs + 1, context.configuration.box
        cma_es.hand_over(context, run)
        is_near = [np.mean(box.displacement(e.x, run.x, np) ** 2) < APART**2 for e in self.ends]
        near = [end for end, flag in zip(self.ends, is_near, strict=True) if flag]
        if run.energy < min((end.energy for end in near), default=np.inf):
            kept = [end for end, flag in zip(self.ends, is_near, strict=True) if not flag]
            kept.append(Minimum(run.x, run.energy, (run.origin,)))
            self.ends = tuple(sorted(kept, key=lambda end: end.energy)[:MOST_ENDS])


def evolved(context: Context, old: Population) -> Population:
    """One generation of DE/best/1/bin (Storn and Price, 1997), from one of the few best."""
    generator, x, count = context.search.generator, old.x, len(old.x)
    first, offset, elite = generator.integers([[count], [count - 1], [ELITE]], size=(3, count))
    difference = x[first] - x[(first + 1 + offset) % count]
    mutants = x[old.energy.argsort()[elite]] + generator.uniform(0.3, 0.9, (count, 1)) * difference
    luck, rates = generator.random(x.shape), np.resize([0.9, 0.45], (count, 1))
    trials = np.where(luck <= np.maximum(rates, luck.min(1, keepdims=True)), mutants, x)
    inside = np.clip(trials, old.lower, old.upper)
    trials = np.where(trials == inside, trials, (x + inside) / 2)
    energies = context.evaluator.energies(trials)
    wins = energies <= old.energy
    return old._replace(x=np.where(wins[:, None], trials, x), energy=np.fmin(energies, old.energy))


def _gaussian_at(context: Context, population: Population) -> cma_es.Run:
    scale, best = context.configuration.box.scale, population.energy.argmin()
    spread = (population.x.std(0) + NARROWEST * scale) / np.where(scale > 0, scale, np.inf)
    x, energy = population.x[best], float(population.energy[best])
    return cma_es.Run(cma.init(x, spread), len(population.x), population.origin, x, energy)
