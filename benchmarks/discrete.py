"""The image beside a graph cut, and networks beside pgmpy's hill climbing. Needs PISAA_DATA."""

import concurrent.futures
import functools
import json
import logging
import multiprocessing
import sys
import time
import warnings

import numpy as np

import pisaa_jax as pj
from benchmarks import common
from benchmarks.common import print_row, timed
from pisaa_jax.runtime.device_pool import cores

# Seconds, seeds, and the lowest energy known: exact for the first two.
TABLES = {
    "spect": (30, 10, 2954.401304),
    "sachs": (30, 10, 36488.772738),
    "alarm": (120, 3, 109252.54102),
}


def graph_cut(image):
    import maxflow

    graph = maxflow.Graph[float]()
    nodes = graph.add_grid_nodes(image.observed.shape)
    later_neighbours = np.array([[0, 0, 0], [0, 0, 1], [1, 1, 1]])
    graph.add_grid_edges(nodes, image.b, later_neighbours, symmetric=True)
    graph.add_grid_tedges(nodes, image.a * (1 - image.observed), image.a * image.observed)
    graph.maxflow()
    return graph.get_grid_segments(nodes).astype(np.uint8)


def restore():
    image = pj.problems.image_restoration(common.DATA / "images" / "ferrite.png")
    took, cut = timed(lambda: graph_cut(image))
    exact, ours = image.exact_energy(cut), pj.minimize(image, max_time=60).fun
    common.print_header("Ferrite", "Seconds", "Energy", "Above the minimum")
    print_row("graph cut", f"{took:.2f}", f"{exact:.1f}", 0)
    print_row("pisaa_jax", 60, f"{ours:.1f}", f"{ours - exact:z.1f}")


def learn(name):
    """Runs stop at the lowest known energy. The time includes reading and scoring the table."""
    (seconds, seeds, lowest), runs = TABLES[name], []
    path = common.DATA / "tables" / f"{name}.csv"
    scoring, network = timed(lambda: pj.problems.bayesian_network(path))
    for seed in range(seeds):
        keywords = {"max_time": seconds - scoring, "target": lowest + 1e-4, "seed": seed}
        took, result = timed(functools.partial(pj.minimize, network, **keywords))
        runs.append((scoring + took, result.fun))
    return runs, common.peak_megabytes()


def hill_climb(name, seconds, seed):
    """From the empty graph, then from random ones. A climb that has begun may finish."""
    import pandas as pd
    from pgmpy.base import DAG
    from pgmpy.estimators import BDeu, HillClimbSearch

    warnings.simplefilter("ignore")
    logging.getLogger("pgmpy").setLevel(logging.ERROR)

    class Penalised(BDeu):
        def local_score(self, variable, parents):
            return family(variable, tuple(sorted(parents)))

    @functools.cache
    def family(variable, parents):
        return BDeu.local_score(score, variable, list(parents)) - np.log(9) * len(parents)

    frame = pd.read_csv(common.DATA / "tables" / f"{name}.csv").astype("category")
    score, generator = Penalised(frame, equivalent_sample_size=1), np.random.default_rng(seed)
    deadline, energies = time.time() + seconds, []
    while time.time() < deadline:
        start, order = DAG(), generator.permutation(frame.columns).tolist()
        start.add_nodes_from(order)
        if energies or seed:
            start.add_edges_from(
                (order[generator.integers(i)], order[i]) for i in range(1, len(order))
            )
        found = HillClimbSearch(frame).estimate(score, start, max_indegree=5, show_progress=False)
        energies.append(-sum(score.local_score(node, found.get_parents(node)) for node in frame))
    return min(energies)


def main():
    common.print_machine()
    restore()
    columns = "Lowest known", "Seeds that reach it", "Median, worst seconds", "Peak MB"
    common.print_header("Table", "Limit, s", *columns, "pgmpy with restarts, in our worst time")
    for name, (seconds, seeds, lowest) in TABLES.items():
        runs, memory = common.in_new_process("benchmarks.discrete", name)
        times, energies = np.transpose(runs)
        with concurrent.futures.ProcessPoolExecutor(
            cores(), multiprocessing.get_context("spawn")
        ) as pool:
            theirs = min(pool.map(functools.partial(hill_climb, name, times.max()), range(cores())))
        reached = f"{np.sum(energies <= lowest + 1e-4)} of {seeds} (worst {energies.max():.2f})"
        took = f"{np.median(times):.1f}, {times.max():.1f}"
        print_row(name, seconds, f"{lowest:.2f}", reached, took, f"{memory:.0f}", f"{theirs:.2f}")


if __name__ == "__main__":
    main() if len(sys.argv) == 1 else print(json.dumps(learn(sys.argv[1])))
