"""Boehm et al.'s (2014) stiff model of STAT5 signalling, from its bounds alone to its intervals.

The peer is L-BFGS-B from random starts, with the same compiled gradient. In the table, both stop
once they reach the least value, which steers neither. The analysis is a default call.
"""

import argparse
import csv
import json

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import pisaa_jax as pj
from benchmarks import common

RATES = [
    "Epo_degradation_BaF3",
    "k_exp_hetero",
    "k_exp_homo",
    "k_imp_hetero",
    "k_imp_homo",
    "k_phos",
]
OBSERVABLES = ["pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel"]
NAMES = RATES + [f"sd_{name}" for name in OBSERVABLES]
CYTOPLASM, NUCLEUS, SHARE_OF_A, ISOTOPE = 1.4, 0.45, 0.693, 0.107
PARTS = np.array([[2, 1, 0], [0, 1, 2]])  # of STAT5A and STAT5B in the dimers AA, AB and BB
NEAR = 1e-3


def measurements():
    with open(common.DATA / "boehm" / "measurementData.tsv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    series = [[row for row in rows if row["observableId"] == name] for name in OBSERVABLES]
    values = [[float(row["measurement"]) for row in each] for each in series]
    return np.array([float(row["time"]) for row in series[0]]), np.array(values)


def change(t, y, p):
    (a, b), dimers, in_nucleus = y[:2], y[2:5], y[5:]
    epo = 1.25e-7 * jnp.exp(-p["Epo_degradation_BaF3"] * t)
    formed = p["k_phos"] * epo * jnp.array([a * a, a * b, b * b])
    entering = jnp.array([p["k_imp_homo"], p["k_imp_hetero"], p["k_imp_homo"]]) * dimers
    leaving = jnp.array([p["k_exp_homo"], p["k_exp_hetero"], p["k_exp_homo"]]) * in_nucleus
    monomers = jnp.sum(PARTS * (leaving * NUCLEUS / CYTOPLASM - formed), 1)
    return jnp.hstack([monomers, formed - entering, entering * CYTOPLASM / NUCLEUS - leaving])


def model(times, p):
    start = jnp.zeros(8).at[:2].set(207.6 * np.array([SHARE_OF_A, 1 - SHARE_OF_A]))
    a, b, aa, ab, bb, *_ = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Kvaerno5(),
        0.0,
        240.0,
        None,
        start,
        p,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-5, pcoeff=0.3, icoeff=0.4),
        throw=False,
    ).ys.T
    a, aa, b, bb = ISOTOPE * a, ISOTOPE * aa, (1 - ISOTOPE) * b, (1 - ISOTOPE) * bb
    all_a, all_b = a + ab + 2 * aa, b + ab + 2 * bb
    return 100 * jnp.stack([1 - a / all_a, 1 - b / all_b, all_a / (all_a + all_b)])


def negative_log_likelihood(p, times, values):
    noise = jnp.array([p[name] for name in NAMES[len(RATES) :]])[:, None]
    return -jax.scipy.stats.norm.logpdf(values, model(times, p), noise).sum()


def analysis(times, values, seed):
    """All that a user writes, apart from the model."""
    bounds = dict.fromkeys(NAMES, pj.Box(1e-5, 1e5, log=True))
    fit = pj.minimize(negative_log_likelihood, bounds, (times, values), errordef=0.5, seed=seed)
    print(fit, flush=True)
    print(fit.derived(lambda p: np.log(2) / p["Epo_degradation_BaF3"]))
    limits = fit.profile(0.95, progress=True)
    print(limits)
    pj.plot.fit(fit, lambda t, p: model(t, p)[0], times, values[0]).figure.savefig("boehm-fit.png")
    pj.plot.profile(limits).savefig("boehm-profile.png")
    fit.save("boehm.npz")


def multistart(data, least, seeds):
    def in_logs(z):
        return negative_log_likelihood(dict(zip(NAMES, 10**z, strict=True)), *data)

    compiled = jax.jit(jax.value_and_grad(in_logs))

    def with_gradient(z):
        value, gradient = jax.device_get(compiled(z))
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (1e12, 0 * z)

    def run(seed):
        generator, ends = np.random.default_rng(seed), []
        while not any(end.fun < least + NEAR for end in ends) and len(ends) < 1000:
            keywords = {"jac": True, "bounds": [(-5, 5)] * 9, "method": "L-BFGS-B"}
            ends.append(
                scipy.optimize.minimize(with_gradient, generator.uniform(-5, 5, 9), **keywords)
            )
        return min(end.fun for end in ends), sum(end.nfev for end in ends)

    for seed in seeds:
        seconds, (lowest, spent) = common.timed(lambda seed=seed: run(seed))
        common.print_row("L-BFGS-B", seed, f"{lowest:.4f}", f"{spent:,}", f"{seconds:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=[1, 2, 3, 4, 5])
    parser.add_argument("--peer-seeds", type=int, nargs="*", default=[1, 2, 3])
    parser.add_argument("--max-evaluations", type=int, default=12_000)
    parser.add_argument(
        "--analysis", type=int, metavar="SEED", help="only this, which writes files"
    )
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    least = json.loads((common.DATA / "reference.json").read_text())["boehm"]["least"]
    data, bounds = measurements(), dict.fromkeys(NAMES, pj.Box(1e-5, 1e5, log=True))
    if flags.analysis is not None:
        print(f"It took {common.timed(lambda: analysis(*data, flags.analysis))[0]:.0f} s.")
        return
    common.print_header("Solver", "Seed", "Least value", "Evaluations", "Seconds")
    for seed in flags.seeds:
        keywords = {"errordef": 0.5, "seed": seed, "max_evaluations": flags.max_evaluations}
        keywords["target"] = least + NEAR
        seconds, fit = common.timed(
            lambda own=keywords: pj.minimize(negative_log_likelihood, bounds, data, **own)
        )
        common.print_row("pisaa_jax", seed, f"{fit.fun:.4f}", f"{fit.nfev:,}", f"{seconds:.0f}")
    multistart(data, least, flags.peer_seeds)


if __name__ == "__main__":
    main()
