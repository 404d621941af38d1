"""Draw docs/images/bias.png: θ lifts chains out of a trap."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import pisaa_jax as pj

ITERATIONS, TEMPERATURE = 3000, 0.1
PARTITION = pj.Partition.uniform(-0.5, 4.0, edges=19, decay=0.0)


def energy(x):
    return 3 * (x[0] ** 2 - 1) ** 2 - 0.7 * x[0]


def chains(gain):
    """The records of 32 chains that start in the shallow well. Their steps cannot jump out."""
    problem = pj.Problem(energy, pj.Box([-2], [2]))
    moves = [pj.moves.metropolis(step=0.02)]
    algorithm = pj.pisaa(problem, 32, TEMPERATURE, gain, PARTITION, moves, adaptation=0.0)
    state = algorithm.init(jax.random.key(0), [-1.0])
    return pj.run(
        algorithm, state, ITERATIONS, 300, lambda s: (s.iteration, s.population, s.theta)
    )[1]


def main():
    figure, (well, paths) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    (steps, plain, _), (_, biased, theta) = chains(0.0), chains(0.2)
    x = np.linspace(-1.5, 1.5, 600)
    heights = energy([x])
    well.plot(x, heights, color="black", label="energy U")
    for record, colour in ((19, "#9ecae1"), (59, "tab:blue")):
        bias = np.asarray(theta[record] - theta[record, -1])[np.asarray(PARTITION.locate(heights))]
        well.plot(x, heights + TEMPERATURE * bias, color=colour, label=f"U + τθ at {steps[record]}")
    well.set(xlabel="x", ylabel="energy", title="The bias fills the well that the chains are in")
    well.legend(loc="upper center", frameon=False)
    for points, colour, label in ((biased, "tab:blue", "with θ"), (plain, "tab:orange", "without")):
        paths.plot(np.repeat(steps, 32), points.ravel(), ".", ms=1, color=colour, label=label)
    paths.set(xlabel="iteration", ylabel="x", ylim=(-1.7, 2.1), title="Only biased chains get out")
    paths.legend(loc="upper left", ncols=2, markerscale=10, frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "bias.png", dpi=100)


if __name__ == "__main__":
    main()
