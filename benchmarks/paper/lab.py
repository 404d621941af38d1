"""Runs at a chosen scale, each kept on disk once it has finished."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import pisaa_jax as pj
from benchmarks import common
from pisaa_jax import methods
from pisaa_jax.core.pytree import replace
from pisaa_jax.driver.fleet import cores
from pisaa_jax.files.atomic import replacing


class Scale(NamedTuple):
    replicates: int
    iterations: dict  # for each problem
    levels: int  # how many values of each varied setting
    crop: tuple  # of the image

    def some(self, *values):
        """Of values in order of importance, those to try, sorted."""
        return sorted(values[: self.levels])


def _iterations(*counts):
    return dict(zip(("mixture", "rastrigin", "protein", "image", "network"), counts, strict=True))


SCALES = {
    "tiny": Scale(2, _iterations(600, 60, 60, 60, 60), 1, (8, 8)),
    "default": Scale(16, _iterations(200_000, 30_000, 10_000, 20_000, 30_000), 3, (48, 64)),
    "full": Scale(48, _iterations(10**6, 10**6, 2 * 10**7, 5 * 10**5, 2 * 10**8), 9, (240, 320)),
}


class Curves(NamedTuple):
    iteration: np.ndarray
    values: np.ndarray  # (replicates, records)
    last: np.ndarray  # the best individual, or each replicate's final weights

    @property
    def final(self):
        return self.values[:, -1]

    def at(self, iteration):
        return np.array([np.interp(iteration, self.iteration, row) for row in self.values])


@dataclasses.dataclass
class Lab:
    scale: Scale
    folder: Path

    def shortened(self, problem_name, preset):
        """A preset at this scale. The holds shrink with the run, so schedules keep their shape."""
        iterations = self.scale.iterations[problem_name]
        factor = iterations / preset["iterations"]
        schedules = {name: preset[name] for name in ("temperature", "gain")}
        shorter = {n: replace(s, hold=max(1.0, s.hold * factor)) for n, s in schedules.items()}
        return preset | shorter | {"iterations": iterations}

    def best(self, name, problem, **keywords):
        """Each replicate's best energy against the iteration."""

        def compute(path):
            checkpoint = path.with_suffix(".running")
            result = pj.minimize(
                problem, replicates=self.scale.replicates, checkpoint=checkpoint, **keywords
            )
            if not result.success:
                raise SystemExit(result.message)
            checkpoint.unlink()
            return Curves(result.trace.iteration, result.trace.best_energy, result.x)

        return self._kept(name, compute)

    def masses(self, name, problem, population, replicates, iterations, moves, **keywords):
        """The subregion masses that θ implies, as `(replicates, records, subregions)`."""

        def compute(_):
            usable = methods.usable(moves, problem, population)
            settings = {key: keywords[key] for key in ("temperature", "gain", "partition")}
            algorithm = pj.pisaa(problem, population, moves=usable, **settings)
            ends = np.unique(np.geomspace(min(10, iterations), iterations, 20).round().astype(int))

            def share(index):
                keys = jax.random.split(jax.random.key(population), replicates)[index::jobs]
                state, masses = jax.vmap(algorithm.init)(keys), []
                for length in np.diff(ends, prepend=0):
                    state, _ = pj.run(algorithm, state, length, records=1)
                    masses.append(np.asarray(algorithm.subregion_mass(state)))
                return np.stack(masses, axis=1)

            jobs = min(replicates, cores()) if jax.default_backend() == "cpu" else 1
            masses = np.concatenate(common.on_all_cores(share, jobs)).astype(float)
            return Curves(ends, masses, masses[:, -1])

        return self._kept(name, compute)

    def _kept(self, name, compute):
        path = self.folder / "runs" / f"{name.replace('.', '_')}.npz"
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            curves = compute(path)
            with replacing(path) as file:
                np.savez(file, **curves._asdict())
        with np.load(path) as saved:
            return Curves(**saved)
