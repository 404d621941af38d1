"""Spin glasses, max-cut and assignment problems beside compiled annealers, at equal processor time.

Our time holds building the problem and compiling, on all cores. A peer runs on one core, with its
own default temperatures and as many sweeps as fit.
"""

import argparse
import time

import jax
import numpy as np
import scipy.optimize

import pisaa_jax as pj
from benchmarks import common
from benchmarks.quadratic_problems import best_known, dense_glass, kaufman, lattice
from pisaa_jax.files import quadratic

GLASSES = ("G14", "G22", "12³", "16³", "Dense 1,000")
ASSIGNMENTS = ("nug30", "tho40", "sko64")
READS = 4  # anneals of a peer, which share its time


def couplings(name, instance=1):
    """Return the matrix for `ising`, and what to add to its energy. Tuning used the instance 0."""
    if name.startswith("G"):
        weights = quadratic.read_graph(common.DATA / "graphs" / f"{name}.txt")
        return -weights / 2, -weights.sum() / 2
    generator = np.random.default_rng(instance)
    return dense_glass(1000, generator) if "Dense" in name else lattice(
        int(name[:2]), 3, generator
    ), 0


def ours(build, seconds, seed, **keywords):
    jax.clear_caches()
    started = time.process_time()
    result = pj.minimize(build(), max_time=seconds / common.cores(), seed=seed, **keywords)
    return result.fun, time.process_time() - started


def annealer(peer, matrix):
    """Return a function from sweeps and a seed to the lowest energy of some anneals."""
    import dimod

    listed = matrix.tocoo()
    terms = np.zeros(matrix.shape[0]), (listed.row, listed.col, -listed.data)
    model = dimod.BinaryQuadraticModel.from_numpy_vectors(*terms, 0.0, "SPIN")
    if peer == "dwave-samplers":
        from dwave.samplers import SimulatedAnnealingSampler

        return lambda sweeps, seed: (
            SimulatedAnnealingSampler()
            .sample(model, num_reads=READS, num_sweeps=sweeps, seed=seed)
            .first.energy
        )
    import openjij

    is_sparse = matrix.nnz < matrix.shape[0] ** 2 / 4
    # With a seed, OpenJij would repeat one anneal for every read.
    return lambda sweeps, _: (
        openjij.SASampler()
        .sample(model, num_reads=READS, num_sweeps=sweeps, sparse=is_sparse)
        .first.energy
    )


def processor_time(call, *arguments):
    started = time.process_time()
    return call(*arguments), time.process_time() - started


def seconds_per_sweep(anneal):
    """Return the fixed cost of a call too."""
    anneal(2, 0)  # the first call also imports
    short, long = (processor_time(anneal, sweeps, 0)[1] for sweeps in (20, 3020))
    return (long - short) / 3000, short


def summary(runs, offset=0):
    energies, seconds = np.transpose(runs)
    median, best = np.median(energies) + offset, energies.min() + offset
    return f"{median:.2f} in {np.median(seconds):.1f} s (best {best:.2f})"


def energies(flags):
    common.print_header("Problem", *flags.solvers)
    for name in flags.names or GLASSES:
        (matrix, offset), cells = couplings(name), []
        for solver in flags.solvers:
            if solver.startswith("pisaa_jax"):
                own = {"gain": 0.0} if "θ" in solver else {}
                build = lambda matrix=matrix: pj.problems.ising(matrix)  # noqa: E731
                runs = [ours(build, flags.seconds, seed, **own) for seed in flags.seeds]
            else:
                each, fixed = seconds_per_sweep(anneal := annealer(solver, matrix))
                sweeps = int((flags.seconds - fixed) / each)
                runs = [processor_time(anneal, sweeps, seed) for seed in flags.seeds]
            cells.append(summary(runs, offset))
        common.print_row(name, *cells)


def record(flags):
    """The target only ends the run, which changes nothing before that moment."""
    (matrix, offset), cut = couplings("G22"), best_known("cuts", "G22")
    common.print_header("Seed", f"Cut of G22; the best known is {cut}", "Processor seconds")
    for seed in flags.seeds:
        energy, seconds = ours(lambda: pj.problems.ising(matrix), 60, seed, target=-cut - offset)
        common.print_row(seed, -energy - offset, f"{seconds:.0f}")


def flips(_):
    """Whole calls after compiling, at the default temperatures of each."""
    common.print_header("Problem", "Our ns for a flip", "dwave-samplers", "Ratio")
    for name in GLASSES[1:]:
        matrix = couplings(name)[0]
        problem, size = pj.problems.ising(matrix), matrix.shape[0]
        sweeps = int(2e9 / size / (20 if "Dense" in name else 1))
        pj.minimize(problem, max_evaluations=sweeps // 10)
        result, seconds = processor_time(
            lambda p=problem, n=sweeps: pj.minimize(p, max_evaluations=n)
        )
        own = 1e9 * seconds / result.nfev / size
        theirs = 1e9 * seconds_per_sweep(annealer("dwave-samplers", matrix))[0] / READS / size
        common.print_row(name, f"{own:.1f}", f"{theirs:.1f}", f"{theirs / own:.1f}")


def restarts(flows, distances, seconds, seed):
    """SciPy's fast approximation from random starts. Its 2-opt finishes the best of them."""
    generator, started, best = np.random.default_rng(seed), time.process_time(), None
    while time.process_time() - started < 0.9 * seconds:
        found = scipy.optimize.quadratic_assignment(
            flows, distances, options={"P0": "randomized", "rng": generator}
        )
        best = found if best is None or found.fun < best.fun else best
    guess = np.c_[np.arange(len(flows)), best.col_ind]
    best = scipy.optimize.quadratic_assignment(
        flows, distances, "2opt", {"partial_guess": guess, "rng": generator}
    )
    return best.fun, time.process_time() - started


def assignments(flags):
    common.print_header("Problem", "Best known", *flags.solvers)
    for name in flags.names or ASSIGNMENTS:
        both = quadratic.read_assignment(common.DATA / "assignments" / f"{name}.dat")
        solvers = {
            "pisaa_jax": lambda *given, both=both: ours(
                lambda: pj.problems.assignment(*both), *given
            ),
            "SciPy": lambda *given, both=both: restarts(*both, *given),
        }
        runs = (
            [solvers[solver](flags.seconds, seed) for seed in flags.seeds]
            for solver in flags.solvers
        )
        common.print_row(name, best_known("assignments", name), *map(summary, runs))


def ferromagnet(flags):
    temperatures, problem = (
        np.array([4, 3, 2.5, 2.35, 2.269, 2.2, 2, 1.5]),
        pj.problems.ising(lattice(32, 2)),
    )
    exact = np.array([kaufman(32, temperature) for temperature in temperatures])
    common.print_header("Seed", *(f"T = {each}" for each in temperatures), "Processor seconds")
    for seed in flags.seeds:
        states, seconds = processor_time(lambda seed=seed: pj.density_of_states(problem, seed=seed))
        misses, errors = (
            states.log_partition(temperatures) - exact,
            states.log_partition_error(temperatures),
        )
        cells = (f"{miss:+.3f} ± {error:.3f}" for miss, error in zip(misses, errors, strict=True))
        common.print_row(seed, *cells, f"{seconds:.0f}", *states.diagnostics)


def main():
    tables = {each.__name__: each for each in (energies, record, flips, assignments, ferromagnet)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--names", nargs="+")
    parser.add_argument("--solvers", nargs="+")
    parser.add_argument("--seconds", type=float, default=15)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 105))
    flags = parser.parse_args()
    peers = (
        ["SciPy"]
        if flags.table == "assignments"
        else ["pisaa_jax, θ off", "dwave-samplers", "OpenJij"]
    )
    flags.solvers = flags.solvers or ["pisaa_jax", *peers]
    common.print_machine()
    tables[flags.table](flags)


if __name__ == "__main__":
    main()
