"""Count the planets in a star's velocities: the EPRV3 evidence challenge (arXiv:1806.04683).

    python -m benchmarks.planets python --seeds 5
    python -m benchmarks.planets compiled --planets 2 --seeds 5
    python -m benchmarks.planets rivals --sets 1
    python -m benchmarks.planets batch

`python` gives the likelihood as a NumPy function and 100,000 calls; `compiled` as a JAX function
and a million evaluations. `rivals` runs each sampler on one planet until the error that it
reports for the log10 evidence is about 0.1 or less. All use the broad prior, as a transform.
"""

import argparse
import json
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import pisaa_jax as pj
from benchmarks import common

FIRST_SEED = 100  # tuning used lower ones
KEPLER_STEPS = 2  # of Halley's method


def observations(number):
    """The times and the velocities, and the eigenvalues and eigenvectors of their covariance."""
    t, velocity, error = np.loadtxt(common.DATA / "planets" / f"rvs_{number:04}.txt").T
    lag = t[:, None] - t
    covariance = 3 * np.exp(-(np.sin(np.pi * lag / 20) ** 2 / 0.25 + lag**2 / 2500) / 2)
    return t, velocity, *np.linalg.eigh(covariance + np.diag(error**2))


def model(number, planets, xp, data=None):
    """The log likelihood of P, K, e, ω and M of each planet, then σ and C; and the prior."""
    t, velocity, variances, axes = data or observations(number)

    def loglikelihood(x):
        residual = velocity - x[-1]
        for first in range(0, 5 * planets, 5):
            residual = residual - keplerian(t, *x[first : first + 5], xp)
        total = variances + x[-2] ** 2
        return -xp.sum((residual @ axes) ** 2 / total + xp.log(2 * np.pi * total)) / 2

    def transform(u):
        x = []
        for first in range(0, 5 * planets, 5):
            period, size, shape, *angles = u[first : first + 5]
            eccentricity = 0.2 * xp.sqrt(-2 * xp.log1p(shape * np.expm1(-12.5)))
            x += [1.25 * 8000**period, 1000**size - 1, eccentricity]
            x += [2 * np.pi * angle for angle in angles]
        return xp.asarray([*x, 100 ** u[-2] - 1, 2000 * u[-1] - 1000])

    return loglikelihood, transform, 5 * planets + 2


def keplerian(t, period, size, e, omega, phase, xp):
    mean = phase + 2 * np.pi * t / period
    anomaly = mean + e * xp.sin(mean)
    for _ in range(KEPLER_STEPS):
        bend, slope = e * xp.sin(anomaly), 1 - e * xp.cos(anomaly)
        miss = anomaly - bend - mean
        anomaly -= miss / (slope - miss * bend / (2 * slope))
    cosine, sine = xp.cos(anomaly), xp.sin(anomaly)
    along = (cosine - e) * xp.cos(omega) - xp.sqrt(1 - e**2) * sine * xp.sin(omega)
    return size * (along / (1 - e * cosine) + e * xp.cos(omega))


def reference(number, planets):
    known = json.loads((common.DATA / "reference.json").read_text())["planets"][str(number)]
    return known.get(f"broad_{planets}", known.get(f"broad_{planets}_at_least", np.nan))


def ours(number, planets, xp, seed, **budget):
    loglikelihood, transform, size = model(number, planets, xp)
    keywords = {"workers": map} if xp is np else {}
    return pj.sample(
        loglikelihood, [(0, 1)] * size, prior=transform, seed=seed, **keywords, **budget
    )


def log10_evidence(samples):
    with warnings.catch_warnings(action="ignore"):
        return samples.log_evidence / np.log(10), samples.log_evidence_error / np.log(10)


def table(given, planets, xp, evaluations):
    columns = "log10 evidence", "Reference", "ess", "First period the shorter", "Notes"
    common.print_header("Set", "Seed", *columns, "Evaluations", "CPU seconds")
    for number in given.sets:
        found = []
        for seed in range(given.first_seed, given.first_seed + given.seeds):
            started = time.process_time()
            samples = ours(number, planets, xp, seed, max_evaluations=evaluations)
            found.append(log10_evidence(samples))
            x, weights = samples.draws, np.exp(samples.log_weights)
            common.print_row(
                number,
                seed,
                "{:.3f} ± {:.3f}".format(*found[-1]),
                reference(number, planets),
                f"{samples.ess:,.0f}",
                f"{weights @ (x[:, 0] < x[:, 5]):.3f}" if planets > 1 else "",
                "; ".join(" ".join(note.split()[:5]) for note in samples.diagnostics),
                f"{samples.nfev:,} | {time.process_time() - started:.0f}",
            )
        if len(found) > 1:
            logs, errors = np.transpose(found)
            spread = f"spread {logs.std(ddof=1):.3f}, reported {np.median(errors):.3f}"
            common.print_row(number, "all", spread, *[""] * 6)


def batch(sets, seed, plain=True, evaluations=1_000_000):
    """The one-planet evidences of all sets in one `vmap`, beside those of plain calls."""

    def evidence(data):
        loglikelihood, transform, size = model(None, 1, jnp, data)
        keywords = {"prior": transform, "seed": seed, "max_evaluations": evaluations}
        return pj.sample(loglikelihood, [(0, 1)] * size, **keywords)

    data = jax.tree.map(lambda *parts: np.array(parts), *map(observations, sets))
    seconds, found = common.timed(lambda: jax.device_get(jax.jit(jax.vmap(evidence))(data)))
    columns = "Log evidence in one vmap", "ess", "success", "Plain call", "Reference"
    common.print_header("Set", *columns)
    for row, number in enumerate(sets):
        own = ours(number, 1, jnp, seed, max_evaluations=100_000).log_evidence if plain else np.nan
        traced = f"{found.log_evidence[row]:.3f} ± {found.log_evidence_error[row]:.3f}"
        cells = f"{found.ess[row]:.0f}", found.success[row], f"{own:.3f}"
        common.print_row(number, traced, *cells, f"{np.log(10) * reference(number, 1):.2f}")
    print(f"The vmap took {seconds:.0f} s.", *found.diagnostics)


def _sample(number, seed):
    samples = ours(number, 1, np, seed)
    return *log10_evidence(samples), samples.ess, samples.nfev


def _nautilus(number, seed):
    import nautilus

    loglikelihood, transform, size = model(number, 1, np)
    sampler = nautilus.Sampler(transform, loglikelihood, size, seed=seed)
    sampler.run(n_eff=1000)
    return (
        sampler.log_z / np.log(10),
        sampler.n_eff**-0.5 / np.log(10),
        sampler.n_eff,
        sampler.n_like,
    )


def _dynesty(number, seed):
    import dynesty

    loglikelihood, transform, size = model(number, 1, np)
    generator = np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(loglikelihood, transform, size, rstate=generator)
    sampler.run_nested(print_progress=False)
    found = sampler.results
    evidence = np.array([found.logz[-1], found.logzerr[-1]]) / np.log(10)
    return *evidence, 1 / np.sum(found.importance_weights() ** 2), sampler.ncall


def rivals(given):
    common.print_header("Set", "Sampler", "Miss", "Reported error", "ess", "Calls", "CPU seconds")
    for number in given.sets:
        for name, run in {"sample": _sample, "dynesty": _dynesty, "nautilus": _nautilus}.items():
            started = time.process_time()
            log, error, ess, calls = run(number, given.first_seed)
            cells = f"{log - reference(number, 1):+.3f} | {error:.3f} | {ess:,.0f} | {calls:,}"
            common.print_row(number, name, cells, f"{time.process_time() - started:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["python", "compiled", "rivals", "batch"])
    parser.add_argument("--sets", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--planets", type=int)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    given = parser.parse_args()
    common.print_machine()
    if given.table == "rivals":
        rivals(given)
    elif given.table == "batch":
        batch(given.sets, given.first_seed)
    elif given.table == "python":
        table(given, given.planets or 1, np, 100_000)
    else:
        table(given, given.planets or 2, jnp, 1_000_000)


if __name__ == "__main__":
    main()
