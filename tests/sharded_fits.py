"""A script: 500 period fits, sharded over all devices."""

import json

import jax
from jax.sharding import NamedSharding, PartitionSpec

from benchmarks import batch
from tests.helpers import SEED

if __name__ == "__main__":
    times, values, truth = batch.curves(500, SEED + 10)
    rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("fits",)), PartitionSpec("fits"))
    data = jax.device_put((times, values), rows)
    program = batch.fit.lower(*data).compile()
    found = program(*data)
    report = {
        "solved": batch.solved(found, times, values, truth),
        "rows": [len(shard.data) for shard in found.addressable_shards],
        "gathers": "all-gather" in program.as_text(),
    }
    print(json.dumps(report))
