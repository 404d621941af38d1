"""What the default device does with wide batches. It runs on any device and needs no data.

python -m benchmarks.device [--quick]
"""

import argparse
import functools
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import pisaa_jax as pj
from benchmarks import common, survey
from benchmarks.quadratic_problems import lattice
from pisaa_jax.objective import evaluator
from pisaa_jax.optimize import programs

WIDE, SLEEP = 4096, 0.005


def rosenbrock(x, xp=jnp):
    return xp.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2, -1)


def two_gaussians(x, xp=jnp):
    return xp.logaddexp(-xp.sum((x - 2) ** 2, -1) / 2, -xp.sum((x + 2) ** 2, -1) / 2)


def rastrigin(x):
    y = np.linalg.qr(np.random.default_rng(0).normal(size=(x.size, x.size)))[0] @ (x - 1)
    return jnp.sum(y**2 + 10 - 10 * jnp.cos(2 * np.pi * y))


EASY = {
    "`minimize`, Rosenbrock in 10-D": (pj.minimize, rosenbrock, [(-5, 10)] * 10),
    "`sample`, two Gaussians in 4-D": (pj.sample, two_gaussians, [(-10, 10)] * 4),
}


def blocking_calls(call):
    compiled, count = evaluator._compiled, mock.Mock()

    def counted(*given):
        return lambda *arguments: (count(), compiled(*given)(*arguments))[1]

    with mock.patch.object(evaluator, "_compiled", counted):
        seconds = common.timed(call)[0]
    return f"{count.call_count:,} calls, {seconds:.1f} s"


def batches(sleeps):
    common.print_header("Call", "Function", "Default batch", f"batch={WIDE}")
    for name, (call, function, bounds) in EASY.items():

        def sleeping(x, function=function):
            time.sleep(SLEEP)
            return function(x, np)

        runs = [functools.partial(call, bounds=bounds, batch=batch) for batch in (None, WIDE)]
        common.print_row(
            name, "Compiled", *(blocking_calls(functools.partial(r, function)) for r in runs)
        )
        if sleeps:
            times = (common.timed(functools.partial(r, sleeping, vectorized=True))[0] for r in runs)
            common.print_row(name, "Sleeps 5 ms a batch", *(f"{each:.2f} s" for each in times))


def waits():
    """From the moment at which a call wants its chains to the end of their first iterations."""
    moments, compile_ahead = [], programs.Programs._compile

    def noted(*given):
        moments.append(time.perf_counter())
        return compile_ahead(*given)

    def has_run(progress):
        moments.append(time.perf_counter())
        return progress.nit > 0

    common.print_header("Call", "Seconds until the chains run")
    with mock.patch.object(programs.Programs, "_compile", noted):
        pj.minimize(rastrigin, [(-5, 5)] * 30, max_time=60, callback=lambda now: now.nit > 0)
    common.print_row(
        "`minimize`, Rastrigin in 30-D, max_time=60", f"{time.perf_counter() - moments[0]:.1f}"
    )
    pj.sample(lambda x: -rastrigin(x) / 20, [(-5, 5)] * 30, iterations=200, callback=has_run)
    common.print_row("`sample` with iterations, in 30-D", f"{moments[-1] - moments[-2]:.1f}")


def throughput(posteriors, chains):
    common.print_header("Job", "Seconds to compile", "Then")
    batch, call = survey.batch_of(posteriors, 4, 1), jax.jit(jax.vmap(survey.ours))
    first, second = (
        common.timed(lambda: jax.device_get(call(batch, np.arange(posteriors))))[0]
        for _ in range(2)
    )
    common.print_row(
        f"{posteriors:,} posteriors in one vmap",
        f"{first - second:.0f}",
        f"{1e3 * second / posteriors:.2f} ms each",
    )
    glass = pj.problems.ising(lattice(12, 3, np.random.default_rng(0)))
    anneal = functools.partial(
        pj.minimize, glass, iterations=200, replicates=chains // 32, polish=False
    )
    (first, _), (second, result) = (common.timed(anneal) for _ in range(2))
    common.print_row(
        f"{chains:,} chains on a 12³ spin glass",
        f"{first - second:.0f}",
        f"{1e9 * second / result.nfev / 12**3:.2f} ns a flip",
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the slowest rows")
    flags, on_cpu = parser.parse_args(arguments), jax.default_backend() == "cpu"
    common.print_machine()
    batches(sleeps=not flags.quick)
    throughput(*(((16 if flags.quick else 200), 128) if on_cpu else (4096, 4096)))
    if not flags.quick:
        waits()


if __name__ == "__main__":
    main()
