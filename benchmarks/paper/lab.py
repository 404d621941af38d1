"""Runs at a chosen scale, each kept on disk once it has finished."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pisaa_jax as pj
from pisaa_jax import methods
from pisaa_jax.core.pytree import replace
from pisaa_jax.files.atomic import replacing


class Scale(NamedTuple):
    replicates: int
    mixture: int  # iterations, as are the next four
    rastrigin: int
    protein: int
    image: int
    network: int
    crop: tuple  # of the image
    largest: float = np.inf

    def cap(self, size):
        """The tiny scale takes every path with few distinct sizes, because each must compile."""
        return int(min(size, self.largest))


SCALES = {
    "tiny": Scale(2, 400, 40, 40, 40, 40, (8, 8), largest=2),
    "default": Scale(24, 10**6, 5 * 10**5, 10**5, 31_250, 10**5, (60, 80)),
    "full": Scale(48, 10**6, 10**6, 2 * 10**7, 5 * 10**5, 2 * 10**8, (240, 320)),
}


class Curves(NamedTuple):
    iteration: np.ndarray
    values: np.ndarray  # (replicates, records, ...)
    last: np.ndarray  # the best individual, or the subregions that each replicate has seen

    @property
    def final(self):
        return self.values[:, -1]


def shortened(preset, iterations):
    """The ladder's hold shrinks with the run. The gain's does not: θ has as much to learn."""
    ladder, gain = preset["temperature"], preset["gain"]
    hold = max(1.0, ladder.hold * iterations / preset["iterations"])
    return preset | {
        "iterations": iterations,
        "temperature": replace(ladder, hold=hold),
        "gain": replace(gain, hold=min(gain.hold, iterations / 10)),
    }


@dataclasses.dataclass
class Lab:
    scale: Scale
    folder: Path

    def sized(self, problem, keywords, population, equal_cost, crossover=True):
        """At `equal_cost`, κ chains run 1/κ of the iterations, down the same ladder."""
        population = self.scale.cap(population)
        moves = methods.usable(keywords["moves"], problem, population, crossover)
        keywords = keywords | {"population": population, "moves": moves}
        if equal_cost:
            keywords["iterations"] //= population
            if callable(ladder := keywords["temperature"]):
                keywords["temperature"] = replace(ladder, hold=ladder.hold / population)
        return keywords

    def best(self, name, problem, keywords):
        """Each replicate's best energy against the iteration."""

        def compute(checkpoint):
            result = pj.minimize(
                problem, replicates=self.scale.replicates, checkpoint=checkpoint, **keywords
            )
            if not result.success:
                raise SystemExit(result.message)
            return Curves(result.trace.iteration, result.trace.best_energy, result.x)

        return self.kept(name, keywords, compute)

    def kept(self, name, keywords, compute):
        """Load a finished run, or call `compute` with a path for its checkpoint."""
        parts = *name, keywords["population"], keywords["iterations"]
        path = self.folder / "runs" / ("-".join(map(str, parts)) + ".npz")
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            checkpoint = path.with_suffix(".running")
            curves = compute(checkpoint)
            with replacing(path) as file:
                np.savez(file, **curves._asdict())
            checkpoint.unlink(missing_ok=True)
        with np.load(path) as saved:
            return Curves(**saved)
