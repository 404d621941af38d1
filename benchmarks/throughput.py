"""Proposals per second on whatever device JAX finds: `make speed`."""

import jax

from benchmarks import common


def main():
    common.print_machine()
    counts = (1, 8, 48) if jax.default_backend() == "cpu" else (1, 8, 48, 1024)
    print("Millions of proposals a second, with 30 chains and the paper's six moves.")
    common.print_header("Problem", *(f"{count} replicates" for count in counts))
    for name, (problem, grid) in common.SPEED_CASES.items():
        keywords = common.plain_settings(*grid) | {"population": 30}
        times = [
            common.nanoseconds_per_proposal(problem(), replicates=count, **keywords)
            for count in counts
        ]
        common.print_row(name, *(f"{1000 / time:.2f}" for time in times))


if __name__ == "__main__":
    main()
