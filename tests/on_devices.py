"""A script: the same runs on different devices, printed as JSON. Given a rank, in two processes."""

import json
import sys

import jax

import pisaa_jax as pj
from tests.helpers import compile_unoptimised, rugged


def keyed(x, key):
    return rugged(x, jax.random.uniform(key))


def solve(devices, replicates):
    moves = [pj.moves.metropolis(), pj.moves.k_point_crossover()]
    keywords = {"devices": devices, "replicates": replicates, "population": 6, "iterations": 150}
    result = pj.minimize(
        keyed, [(-5, 5)] * 4, (jax.random.key(0),), moves=moves, polish=replicates > 1, **keywords
    )
    return [result.nfev, *result.replicate_fun, *result.replicate_x.ravel()]


if __name__ == "__main__":
    compile_unoptimised()
    if len(sys.argv) > 1:
        address = "127.0.0.1:29517"
        jax.distributed.initialize(address, 2, int(sys.argv[1]), coordinator_bind_address=address)
        timed = pj.minimize(rugged, [(-5, 5)] * 4, max_time=1, replicates=2, polish=False)
        runs = {"all": solve(None, 3), "one": solve(jax.local_devices()[0], 3), "timed": timed.nfev}
    else:
        runs = {f"{r} on {d}": solve(d, r) for d, r in [(1, 3), (2, 3), (None, 3), (1, 1), (4, 1)]}
    print(json.dumps(runs | {"devices": jax.device_count()}))
