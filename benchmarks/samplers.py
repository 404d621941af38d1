"""Accuracy, evaluations and CPU seconds beside dynesty, nautilus and NumPyro's NUTS.

    python -m benchmarks.samplers sinusoid centred_schools --seeds 5 --seconds 600

Each has its own defaults and stopping rule, and the same compiled density; a gradient counts as one
evaluation. A nested sampler is cut off after `--seconds`, and marked so. Compiling counts.
"""

import argparse
import functools
import time

import dynesty
import jax
import nautilus
import numpy as np
from numpyro.distributions import biject_to, constraints
from numpyro.infer import MCMC, NUTS

import pisaa_jax as pj
from benchmarks import common, densities

CASES = densities.HARD | {"three_modes_2d": functools.partial(densities.three_modes, dim=2)}
NUTS_CHAINS = 4


def ours(density, seed, seconds, **budget):
    samples = pj.sample(density.logdensity, density.bounds, density.args, seed=seed, **budget)
    return samples.draws, samples.log_weights, samples.nfev, samples.log_evidence, True


def on_unit_cube(density):
    """The log density, the map from the unit cube, and the log of the box's volume."""
    low, high = np.transpose(density.bounds)
    return (
        lambda x: density.logdensity(x, *density.args),
        lambda u: low + u * (high - low),
        np.log(high - low).sum(),
    )


def run_dynesty(density, seed, seconds):
    f, place, volume = on_unit_cube(density)
    f, generator = jax.jit(f), np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(
        lambda x: float(f(x)), place, len(density.bounds), rstate=generator
    )
    deadline = time.time() + seconds
    finished = all(time.time() < deadline for _ in sampler.sample(dlogz=0.5))
    sampler.add_final_live(print_progress=False)
    found = sampler.results
    return found.samples, found.logwt, sampler.ncall, found.logz[-1] + volume, finished


def run_nautilus(density, seed, seconds):
    f, place, volume = on_unit_cube(density)
    f, dim = jax.jit(jax.vmap(f)), len(density.bounds)
    sampler = nautilus.Sampler(
        place, lambda x: np.asarray(f(x), float), dim, vectorized=True, seed=seed
    )
    finished = sampler.run(timeout=seconds)
    return *sampler.posterior()[:2], sampler.n_like, sampler.log_z + volume, finished


def run_nuts(density, seed, seconds):
    """1,000 draws of warm-up and 1,000 kept, in each chain, from NumPyro's usual starts."""
    place = biject_to(constraints.interval(*np.transpose(density.bounds).astype("f4")))

    def potential(z):
        return (
            -density.logdensity(place(z), *density.args)
            - place.log_abs_det_jacobian(z, place(z)).sum()
        )

    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": NUTS_CHAINS}
    mcmc = MCMC(
        NUTS(potential_fn=potential), **sizes, chain_method="vectorized", progress_bar=False
    )
    starts = np.random.default_rng(seed).uniform(-2, 2, (NUTS_CHAINS, len(density.bounds)))
    mcmc.run(jax.random.key(seed), init_params=starts.astype("f4"), extra_fields=["num_steps"])
    x = np.asarray(place(mcmc.get_samples()), float)
    # The warm-up is counted as if it cost what the kept draws did.
    return x, np.zeros(len(x)), 2 * int(mcmc.get_extra_fields()["num_steps"].sum()), np.nan, True


SAMPLERS = {
    "pisaa_jax": ours,
    "pisaa_jax, 50,000 evaluations": functools.partial(ours, max_evaluations=50_000),
    "dynesty": run_dynesty,
    "nautilus": run_nautilus,
    "NUTS": run_nuts,
}


def measure(sampler, density, seed, seconds):
    started = time.process_time()
    x, log_weights, evaluations, evidence, finished = sampler(density, seed, seconds)
    took, weights = time.process_time() - started, np.exp(log_weights - log_weights.max())
    errors = density.errors(x, weights / weights.sum())
    return *errors, abs(evidence - density.log_evidence), evaluations, took, finished


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["three_modes_2d"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=40)
    given = parser.parse_args()
    common.print_machine()
    columns = "Worst mean", "Worst sd", "Misplaced", "Log evidence", "Evaluations", "CPU seconds"
    common.print_header("Density", "Sampler", *columns)
    for name in given.names:
        for label, sampler in SAMPLERS.items():
            runs = [
                measure(sampler, CASES[name](seed), seed, given.seconds)
                for seed in range(1000, 1000 + given.seeds)
            ]
            cells = "{:.3f} | {:.1%} | {:.1%} | {:.3f} | {:,.0f} | {:.0f}".format(
                *np.median(runs, axis=0)
            )
            common.print_row(
                name, label + ("" if all(run[-1] for run in runs) else ", cut off"), cells
            )


if __name__ == "__main__":
    main()
