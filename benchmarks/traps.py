"""Generated problems that tempt a search to stop too soon: right, and honest when wrong?

Each is a Python objective in 2 to 10 dimensions, with no budget. Its minimum is 0, and right means
within a thousandth of the depth of its trap. Seeds under 1,000 were used in tuning.
"""

import argparse
import collections
import math
import multiprocessing

import numpy as np

from benchmarks import common

RIGHT = 1e-3


def narrow_well(generator, dim):
    """A bowl whose floor is 1, with a well in its side. To 2.5 widths it fills 0.3% to 3%."""
    bowl, well = generator.uniform(-0.6, 0.6, (2, dim))
    ball = np.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    width = 2 * (0.003 * 10 ** generator.random() / ball) ** (1 / dim) / 2.5

    def function(x):
        outside = -np.expm1(-np.sum((x - well) ** 2) / (2 * width**2))
        return outside * (1 + np.sum((x - bowl) ** 2))

    return function


def kinked_ridge(generator, dim):
    """A curved crease that falls gently."""
    centre, rotation, power = *_placed(generator, dim), generator.choice([0.5, 1.0, 1.0])

    def function(x):
        y = rotation @ (x - centre)
        return 30 * abs(y[0] - 0.5 * y[1] ** 2) ** power + np.sum(y[1:] ** 2)

    return function


def plateaus(generator, dim):
    """Terraces, under a flat rim."""
    (centre, rotation), steps = _placed(generator, dim), generator.uniform(4, 20)
    return lambda x: min(np.sum(np.round(steps * rotation @ (x - centre)) ** 2), dim * steps**2 / 3)


def false_funnel(generator, dim):
    """Two rippled funnels. The wider one ends at 1."""
    centre, rotation = _placed(generator, dim)
    false, steeper = -np.sign(centre) * 0.4, generator.uniform(1.5, 3)

    def funnel(y):
        return np.sum(10 * y**2 + 0.5 * (1 - np.cos(15 * y)))

    return lambda x: min(steeper * funnel(rotation @ (x - centre)), 1 + funnel(x - false))


KINDS = [narrow_well, kinked_ridge, plateaus, false_funnel]


def _placed(generator, dim):
    centre = generator.uniform(0.2, 0.6, dim) * generator.choice([-1, 1], dim)
    return centre, np.linalg.qr(generator.normal(size=(dim, dim)))[0]


def judge(seed):
    import pisaa_jax as pj

    generator, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    dim = int(generator.integers(2, 11))
    result = pj.minimize(kind(generator, dim), [(-1, 1)] * dim, workers=map, seed=seed)
    is_right, has_note = result.fun < RIGHT, bool(result.diagnostics) or not result.success
    if has_note or not is_right:
        print(seed, kind.__name__, dim, f"{result.fun:.3g}", result.nfev, *result.diagnostics)
    return kind.__name__, is_right, has_note, result.nfev


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--count", type=int, default=200)
    flags = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(common.cores()) as pool:
        runs = pool.map(judge, range(flags.first_seed, flags.first_seed + flags.count), 1)
    columns = "Right", "Right, with a note", "Wrong, with a note", "Wrong in silence"
    common.print_header("Kind", *columns, "Median evaluations")
    for kind in KINDS:
        own = [run for run in runs if run[0] == kind.__name__]
        counts = collections.Counter(run[1:3] for run in own)
        cells = (counts[key] for key in ((1, 0), (1, 1), (0, 1), (0, 0)))
        common.print_row(kind.__name__, *cells, f"{np.median([run[3] for run in own]):,.0f}")


if __name__ == "__main__":
    main()
