"""Two fits with many parameters, with compiling counted: five peaks from bounds alone, and four
spectra with 31 shared parameters from a good start. Right means as low as SciPy from the truth."""

import argparse
import time

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import pisaa_jax as pj

X = np.linspace(0, 100, 400)


def peaks(heights, centres, width, xp):
    return heights @ xp.exp(-0.5 * ((X - centres[:, None]) / width) ** 2)


def five_peaks(generator):
    """Overlapping peaks of one width, on a sloping background."""

    def model(p, xp):
        return peaks(p[:5], p[5:10], p[10], xp) + p[11] + p[12] * X

    centres = np.linspace(20, 70, 5) + generator.uniform(-4, 4, 5)
    truth = np.r_[generator.uniform(1, 5, 5), centres, 3, 0.5, 0.01]
    return model, truth, [(0, 10)] * 5 + [(0, 100)] * 5 + [(0.5, 10), (-2, 2), (-0.1, 0.1)], None


def four_spectra(generator):
    """Five peaks with shared centres and widths, and their own heights in each spectrum."""

    def model(p, xp):
        return (peaks(p[:20].reshape(4, 5), p[20:25], p[25:30, None], xp) + p[30]).ravel()

    centres = np.linspace(15, 85, 5) + generator.uniform(-3, 3, 5)
    truth = np.r_[generator.uniform(1, 5, 20), centres, generator.uniform(2, 4, 5), 0.5]
    bounds = [(0, 10)] * 20 + [(0, 100)] * 5 + [(0.5, 10)] * 5 + [(-2, 2)]
    return model, truth, bounds, truth + generator.uniform(-0.4, 0.4, 31)


def run(case, seed):
    """Return whether the fit is right, its notes, its evaluations, and wall and CPU seconds."""
    generator = np.random.default_rng(seed)
    model, truth, bounds, x0 = case(generator)
    y = generator.normal(model(truth, np), 0.1)
    least = 2 * scipy.optimize.least_squares(lambda p: model(p, np) - y, truth).cost
    wall, cpu = time.perf_counter(), time.process_time()
    fit = pj.least_squares(lambda p: model(p, jnp) - y, bounds, x0=x0, seed=seed)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return fit.fun <= least * (1 + 1e-5), len(fit.diagnostics), fit.nfev, wall, cpu


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    seeds = parser.parse_args().seeds
    for case in five_peaks, four_spectra:
        for seed in seeds:
            row = "{}: right {}, {} notes, {:,} evaluations, {:.1f} s, {:.1f} CPU s"
            print(row.format(case.__name__, *run(case, seed)), flush=True)
