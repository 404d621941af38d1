"""A first call on a posterior with one mode and four parameters, beside dynesty.

    python -m benchmarks.first_sample

Each run is a new process, with its own defaults. Importing and compiling count.
"""

import json
import sys
import time

SAMPLERS = ("sample, compiled", "sample, in Python", "dynesty")


def run(sampler):
    """The log evidence, its error and the evaluations, for a decay with unknown noise."""
    import numpy as np

    t = np.linspace(0, 8, 40)
    y = 3 * np.exp(-0.6 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)
    low, width, xp = np.array([0, 0.05, -2, 0.01]), np.array([10, 3, 4, 1]), np
    if sampler == SAMPLERS[0]:
        import jax.numpy as xp

    def loglikelihood(p):
        misfit = (p[0] * xp.exp(-p[1] * t) + p[2] - y) / p[3]
        return -xp.sum(misfit**2) / 2 - len(t) * xp.log(p[3])

    def transform(u):
        return low + width * u

    if sampler == "dynesty":
        import dynesty

        nested = dynesty.NestedSampler(loglikelihood, transform, 4, rstate=np.random.default_rng(0))
        nested.run_nested(print_progress=False)
        return nested.results.logz[-1], nested.results.logzerr[-1], int(nested.ncall)
    import pisaa_jax as pj

    workers = map if xp is np else None
    samples = pj.sample(loglikelihood, [(0, 1)] * 4, prior=transform, workers=workers)
    return samples.log_evidence, samples.log_evidence_error, samples.nfev


def main():
    if len(sys.argv) > 1:
        started = time.perf_counter()
        print(json.dumps([*run(sys.argv[1]), time.perf_counter() - started, time.process_time()]))
        return
    from benchmarks import common

    common.print_machine()
    common.print_header("Sampler", "Log evidence", "Evaluations", "Seconds", "CPU seconds")
    for sampler in SAMPLERS:
        found = common.in_new_process("benchmarks.first_sample", sampler)
        common.print_row(sampler, "{:.3f} ± {:.3f} | {:,} | {:.1f} | {:.1f}".format(*found))


if __name__ == "__main__":
    main()
