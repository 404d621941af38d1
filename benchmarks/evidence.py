"""The log evidence against the truth, and beside nested samplers.

    python -m benchmarks.evidence truth --seeds 12
    python -m benchmarks.evidence rivals egg_box shells_10 --seconds 120

Rivals have their own defaults and stopping rules, and are cut off after `--seconds`.
Compiling counts.
"""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp

import pisaa_jax as pj
from benchmarks import common, densities

FIRST_SEED = 3000  # tuning used lower ones


def _known(logdensity, bounds, args, log_evidence):
    return densities.Density(logdensity, bounds, args, None, None, log_evidence=log_evidence)


def _egg_box(x, xp=jnp):
    return (2 + xp.cos(x[0] / 2) * xp.cos(x[1] / 2)) ** 5


def egg_box(instance=0):
    side, count = 10 * np.pi, 2500
    grid = (np.arange(count) + 0.5) * side / count
    truth = logsumexp(_egg_box((grid[:, None], grid), np)) + 2 * np.log(side / count)
    return _known(_egg_box, [(0, side)] * 2, (), truth)


def _shells(x, centres):
    radii = jnp.sqrt(jnp.sum((x - centres) ** 2, axis=1))
    return jax.nn.logsumexp(-(((radii - 2) / 0.1) ** 2) / 2)


def shells(instance=0, dim=2):
    """Feroz and Hobson's two shells, of radius 2 and width 0.1."""
    radii = np.linspace(1, 3, 4001)
    sphere = np.log(2) + dim / 2 * np.log(np.pi) - gammaln(dim / 2)
    radial = logsumexp((dim - 1) * np.log(radii) - ((radii - 2) / 0.1) ** 2 / 2)
    centres = np.outer([-3.5, 3.5], np.arange(dim) == 0).astype("f4")
    truth = sphere + radial + np.log(2 * (radii[1] - radii[0]))
    return _known(_shells, [(-6, 6)] * dim, (centres,), truth)


def _log_gamma(x):
    def skewed(x, middle):
        return 30 * (x - middle) - jnp.exp(30 * (x - middle)) + np.log(30)

    def normal(x, middle):
        return jax.scipy.stats.norm.logpdf(x, middle, 1 / 30)

    half = len(x) // 2 + 1
    split = (jnp.logaddexp(f(x[i], 1 / 3), f(x[i], 2 / 3)) for i, f in enumerate((skewed, normal)))
    return sum(split) - np.log(4) + skewed(x[2:half], 2 / 3).sum() + normal(x[half:], 2 / 3).sum()


def log_gamma(instance=0, dim=10):
    """Beaujean and Caldwell's, in Buchner's form. The unit cube misses 2e-5 of its mass."""
    return _known(_log_gamma, [(0, 1)] * dim, (), 0.0)


def forty_components(instance=0):
    centres = np.random.default_rng(instance).uniform(-40, 40, (40, 2))
    return densities.mixture(np.ones(40), centres, 1.3, 50)


def _regression(b, design, y):
    logpdf = jax.scipy.stats.norm.logpdf
    return logpdf(y, design @ b, 0.5).sum() + logpdf(b, 0, 3).sum()


def regression(instance=0, points=60, dim=8):
    generator = np.random.default_rng(instance)
    design = generator.normal(size=(points, dim)) + generator.normal(size=(points, 1))
    y = design @ generator.normal(size=dim) + 0.5 * generator.normal(size=points)
    truth = stats.multivariate_normal(cov=9 * design @ design.T + 0.25 * np.eye(points)).logpdf(y)
    return _known(_regression, [(-15, 15)] * dim, (design.astype("f4"), y.astype("f4")), truth)


CASES = {
    "egg_box": egg_box,
    **{f"shells_{dim}": functools.partial(shells, dim=dim) for dim in (2, 10, 30)},
    **{f"log_gamma_{dim}": functools.partial(log_gamma, dim=dim) for dim in (10, 30)},
    "forty_components": forty_components,
    "spike_and_slab": densities.spike_and_slab,
    "regression": regression,
}


def ours(density, seed):
    took, samples = common.timed(
        lambda: pj.sample(density.logdensity, density.bounds, density.args, seed=seed)
    )
    with warnings.catch_warnings(action="ignore"):
        miss, error = samples.log_evidence - density.log_evidence, samples.log_evidence_error
    return miss, error, samples.nfev, took, bool(samples.diagnostics)


def truth(names, seeds, seconds):
    columns = "Within 0.1", "Within two errors", "Worst miss", "Reported error", "With a note"
    common.print_header("Density", *columns, "Evaluations", "Seconds: first; later")
    for name in names:
        runs = [ours(CASES[name](seed), seed) for seed in seeds]
        misses, errors, evaluations, took, noted = np.abs(np.transpose(runs))
        common.print_row(
            name,
            *(f"{np.sum(misses < limit)} of {len(seeds)}" for limit in (0.1, 2 * errors)),
            f"{misses.max():.3f} | {np.median(errors):.4f} | {noted.sum():.0f}",
            f"{np.median(evaluations):.2g} | {took[0]:.0f}; {np.median(took[-3:]):.0f}",
        )


def rivals(names, seeds, seconds):
    from benchmarks import samplers

    common.print_header("Density", "Sampler", "Miss", "Evaluations", "Seconds")
    for name in names:
        density = CASES[name](seeds[0])
        for label in ("pisaa_jax", "dynesty", "nautilus"):
            run = functools.partial(samplers.SAMPLERS[label], density, seeds[0], seconds)
            took, (*_, evaluations, evidence, finished) = common.timed(run)
            cells = f"{evidence - density.log_evidence:+.3f} | {evaluations:,} | {took:.0f}"
            common.print_row(name, label + ("" if finished else ", cut off"), cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["truth", "rivals"])
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--seconds", type=float, default=120)
    given = parser.parse_args()
    common.print_machine()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    globals()[given.table](given.names, seeds, given.seconds)


if __name__ == "__main__":
    main()
