"""A batch of multimodal posteriors in one `jit(vmap(sample))`, beside a loop and two peers.

Each has two to four Gaussian modes in a box of side 20. Their weights differ by up to 6 times,
their widths by up to 3 times, and each has its own random shape. A posterior is right if every
mode's weight is within 0.04 and the log evidence within 0.15. Tuning used the seed 0.
"""

import argparse
import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import pisaa_jax as pj
from benchmarks import common

MODES, HALF, EVALUATIONS = 4, 10.0, 50_000


class Posterior(NamedTuple):
    means: np.ndarray  # (MODES, d)
    inverses: np.ndarray
    log_heights: np.ndarray
    weights: np.ndarray
    log_evidence: float


def generated(generator, dim):
    weights = generator.uniform(1, 6, MODES) * (np.arange(MODES) < generator.integers(2, MODES + 1))
    weights, widths = weights / weights.sum(), 0.25 * 3 ** generator.random(MODES)
    means = generator.uniform(-6, 6, (MODES, dim))
    while np.min(np.linalg.norm(means[:, None] - means, axis=2) + 99 * np.eye(MODES)) < 5:
        means = generator.uniform(-6, 6, (MODES, dim))
    axes = widths[:, None] * 2 ** generator.uniform(-0.5, 0.5, (MODES, dim))
    inverses = np.linalg.qr(generator.normal(size=(MODES, dim, dim)))[0] / axes[..., None]
    log_evidence = generator.normal(0, 20)
    with np.errstate(divide="ignore"):
        heights = log_evidence + np.log(weights) - np.log(axes * np.sqrt(2 * np.pi)).sum(1)
    return Posterior(means, inverses, np.maximum(heights, -1e9), weights, log_evidence)


def batch_of(count, dim, seed):
    generator = np.random.default_rng([seed, dim])
    posteriors = [generated(generator, dim) for _ in range(count)]
    return jax.tree.map(lambda *parts: np.array(parts, np.float32), *posteriors)


def terms(x, posterior):
    whitened = jnp.sum(posterior.inverses * (x - posterior.means)[:, None], axis=2)
    return posterior.log_heights - jnp.sum(whitened**2, axis=1) / 2


def logdensity(x, posterior):
    return jax.nn.logsumexp(terms(x, posterior))


def shares(draws, weights, posterior):
    return weights @ jax.vmap(lambda x: jax.nn.softmax(terms(x, posterior)))(draws)


def ours(posterior, seed, evaluations=EVALUATIONS):
    """Return the modes' weights, the log evidence, its error, and whether there is no note."""
    bounds = [(-HALF, HALF)] * posterior.means.shape[1]
    samples = pj.sample(logdensity, bounds, (posterior,), seed=seed, max_evaluations=evaluations)
    found = shares(samples.draws, jnp.exp(samples.log_weights), posterior)
    is_clean = samples.success & (not samples.diagnostics)
    return found, samples.log_evidence, samples.log_evidence_error, is_clean


def tempered_smc(posterior, seed, particles, steps):
    """BlackJAX's adaptive tempering, with HMC whose step follows the temperature."""
    import blackjax
    from blackjax.smc import extend_params, resampling

    dim, (key, first) = posterior.means.shape[1], jax.random.split(jax.random.key(seed))

    def log_prior(x):
        return jnp.where((jnp.abs(x) < HALF).all(), 0.0, -jnp.inf)

    def algorithm(beta):
        tuning = {"step_size": 0.25 / jnp.sqrt(beta + 0.003), "inverse_mass_matrix": jnp.ones(dim)}
        return blackjax.adaptive_tempered_smc(
            log_prior,
            functools.partial(logdensity, posterior=posterior),
            functools.partial(blackjax.hmc.build_kernel(), num_integration_steps=4),
            blackjax.hmc.init,
            extend_params(tuning),
            resampling.systematic,
            target_ess=0.7,
            num_mcmc_steps=steps,
        )

    def step(loop):
        key, state, log_evidence = loop
        key, own = jax.random.split(key)
        state, info = algorithm(state.tempering_param).step(own, state)
        return key, state, log_evidence + info.log_likelihood_increment

    state = algorithm(1.0).init(
        jax.random.uniform(first, (particles, dim), minval=-HALF, maxval=HALF)
    )
    loop = key, state, dim * np.log(2 * HALF)
    _, state, log_evidence = jax.lax.while_loop(lambda a: a[1].tempering_param < 1, step, loop)
    return shares(state.particles, state.weights, posterior), log_evidence, np.nan, True


def nested(posterior, seed, live, slices):
    """Nested sampling by jaxns 2, with `slices` for each dimension. Version 3 loops in Python."""
    import jaxns
    from tensorflow_probability.substrates.jax import distributions

    dim = posterior.means.shape[1]

    def prior():
        return (yield jaxns.Prior(distributions.Uniform(-HALF * jnp.ones(dim), HALF), name="x"))

    model = jaxns.Model(prior, functools.partial(logdensity, posterior=posterior))
    sampler = jaxns.NestedSampler(model, max_samples=live * 10 * dim, c=live, s=slices)
    enough = jaxns.TerminationCondition(dlogZ=jnp.log(1.01))
    found = sampler.to_results(*sampler(jax.random.PRNGKey(seed), enough), trim=False)
    weights = shares(jnp.nan_to_num(found.samples["x"]), jnp.exp(found.log_dp_mean), posterior)
    return weights, found.log_Z_mean + dim * np.log(2 * HALF), found.log_Z_uncert, True


def in_one_call(solver, batch):
    seeds = jnp.arange(len(batch.means))
    return jax.device_get(jax.jit(jax.vmap(solver))(batch, seeds))


def in_a_loop(batch):
    with warnings.catch_warnings(action="ignore"):
        runs = [ours(jax.tree.map(lambda a, i=i: a[i], batch), i) for i in range(len(batch.means))]
    return [np.array(column) for column in zip(*runs, strict=True)]


def report(name, batches, solve):
    """`solve` takes the posteriors of one dimension."""
    seconds, runs = common.timed(lambda: [solve(batch) for batch in batches])
    weights, logs, errors, is_clean = (np.concatenate(column) for column in zip(*runs, strict=True))
    weight_errors = np.abs(weights - np.concatenate([batch.weights for batch in batches])).max(1)
    misses = np.abs(logs - np.concatenate([batch.log_evidence for batch in batches]))
    is_right = (weight_errors < 0.04) & (misses < 0.15)
    common.print_row(
        name,
        len(logs),
        *(
            f"{np.mean(flags):.1%}"
            for flags in (is_right, ~is_right & is_clean, is_right & ~is_clean)
        ),
        f"{np.mean(weight_errors):.4f}",
        f"{np.mean(np.fmin(misses, 1)):.4f}",
        f"{np.mean(misses < 2 * errors):.1%}" if np.isfinite(errors).any() else "",
        f"{seconds:.1f}",
    )


def print_header():
    columns = "Right", "Wrong in silence", "Right, with a note", "Mean error of the worst weight"
    common.print_header(
        "Sampler", "Posteriors", *columns, "Of the log evidence", "Within two errors", "Seconds"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 4, 6, 8])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--looped", type=int, default=24, help="posteriors for the loop of plain calls"
    )
    parser.add_argument(
        "--smc", type=int, nargs=2, action="append", default=[], metavar=("PARTICLES", "STEPS")
    )
    parser.add_argument(
        "--jaxns", type=int, nargs=2, action="append", default=[], metavar=("LIVE", "SLICES")
    )
    flags = parser.parse_args()
    batches = [batch_of(flags.count // len(flags.dims), dim, flags.seed) for dim in flags.dims]
    common.print_machine()
    print_header()
    report("One vmap for each dimension", batches, functools.partial(in_one_call, ours))
    if each := flags.looped // len(flags.dims):
        for name, first in ("A loop, which compiles", 0), ("The loop goes on", each):
            report(
                name,
                [jax.tree.map(lambda a, i=first: a[i : i + each], b) for b in batches],
                in_a_loop,
            )
    for particles, steps in flags.smc:
        solver = functools.partial(tempered_smc, particles=particles, steps=steps)
        report(f"BlackJAX, {particles} x {steps}", batches, functools.partial(in_one_call, solver))
    for live, slices in flags.jaxns:
        import jaxns  # noqa: F401  (it turns x64 on for the process, so it comes last)

        solver = functools.partial(nested, live=live, slices=slices)
        report(f"jaxns, {live} x {slices}", batches, functools.partial(in_one_call, solver))


if __name__ == "__main__":
    main()
