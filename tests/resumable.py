"""Runs for the checkpoint tests. As a script: one of them, saved after every short chunk."""

import sys

import jax

import pisaa_jax as pj
from pisaa_jax.runtime import clock, saving
from tests.helpers import compile_unoptimised, rugged

ITERATIONS = 6000


def solve(name, **keywords):
    if name == "constrained":
        keywords["constraints"] = {"type": "eq", "fun": lambda x: x @ x - 7}
    problem = {
        "constrained": lambda: pj.Problem(rugged, pj.Box([-5.0] * 3, 5.0)),
        "box": lambda: pj.Problem(rugged, pj.Box([-5.0] * 3, 5.0)),
        "image": lambda: pj.problems.image_restoration(pj.problems.example_image(24, 32)),
        "network": lambda: pj.problems.bayesian_network(pj.problems.example_table(300)),
    }[name]()
    return pj.minimize(problem, **{"iterations": ITERATIONS, "replicates": 2} | keywords)


if __name__ == "__main__":
    name, path, cache, *unoptimised = sys.argv[1:]
    if unoptimised:
        compile_unoptimised()
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    saving.SECONDS_BETWEEN_SAVES, saving.MOST_TIME_SAVING = 0, 1e9
    clock.LONGEST_CHUNK = 1500
    solve(name, checkpoint=path, callback=lambda progress: print(progress.nit, flush=True))
