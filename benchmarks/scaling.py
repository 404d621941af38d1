"""How time and memory grow. Each row runs in a new process, so that its peak memory is its own."""

import json
import sys

import jax

import pisaa_jax as pj
from benchmarks import common

ROWS = [
    ("population", 32, 4096),
    ("dimension", 30, 300),
    ("energy alone, by dimension", 30, 300),
    ("subregions", 100, 10_000),
    ("sweep, by pixels", 76_800, 768_000),
    ("one pixel, by pixels", 76_800, 768_000),
    ("iterations", 10_000, 200_000),
]


@common.optimised()
def measure(name, size):
    """Nanoseconds per proposal."""
    if "pixels" in name:
        image = pj.problems.image_restoration(pj.problems.example_image(240, size // 240))
        moves = image.moves if "sweep" in name else image.paper_moves()[:1]
        algorithm = pj.pisaa(image, 4, 1.5, moves=moves)
        state = algorithm.init(jax.random.key(0))
        count = 50_000_000 // size if "sweep" in name else 200_000
        # The loop alone: starting a run costs a few sweeps, which would swamp so short a test.
        took = common.fastest(lambda: jax.block_until_ready(pj.run(algorithm, state, count, 1)), 2)
        return 1e9 * took / (4 * count)
    problem = pj.problems.rastrigin(size if "dimension" in name else 30)
    if "alone" in name:
        from benchmarks.speed import alone

        return alone(problem.evaluate, size, 128, 200)
    keywords = common.plain_settings(0, 400, size if name == "subregions" else 400)
    keywords["population"] = {"population": size, "subregions": 256}.get(name, 32)
    if name == "iterations":
        pj.minimize(problem, iterations=1, replicates=8, **keywords)
        took, _ = common.timed(
            lambda: pj.minimize(problem, iterations=size, replicates=8, **keywords)
        )
        return 1e9 * took / (size * 8 * 32)
    return common.nanoseconds_per_proposal(problem, replicates=8, **keywords)


def main():
    common.print_machine()
    common.print_header("Grows", "From → to", "ns per proposal", "Ratio", "Peak MB")
    for name, *sizes in ROWS:
        small, large = (common.in_new_process("benchmarks.scaling", name, size) for size in sizes)
        times, memory = (f"{a:,.0f} → {b:,.0f}" for a, b in zip(small, large, strict=True))
        ratio = f"{large[0] / small[0]:.2f}"
        common.print_row(name, f"{sizes[0]:,} → {sizes[1]:,}", times, ratio, memory)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        print(json.dumps([measure(sys.argv[1], int(sys.argv[2])), common.peak_megabytes()]))
