"""Spins, bits and permutations, against exact enumeration."""

import itertools

import dimod
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from scipy import special, stats

import pisaa_jax as pj
from benchmarks.quadratic_problems import kaufman, lattice
from pisaa_jax.core.pytree import replace
from pisaa_jax.moves import discrete
from pisaa_jax.problems.quadratic import dense, sparse
from tests.helpers import SEED, evolve

GENERATOR = np.random.default_rng(7)
COUPLINGS, FIELDS = np.triu(GENERATOR.normal(size=(6, 6)), 1), GENERATOR.normal(size=6) / 2
FLOWS, DISTANCES = GENERATOR.random((2, 5, 5))
# A triangle and a hub, so that it needs three colours and further tiles.
WHEEL = np.zeros((9, 9))
WHEEL[0, 1:], WHEEL[1, 2], WHEEL[3, 4] = GENERATOR.normal(size=8), 0.7, -0.4


def everything(space):
    if isinstance(space, pj.Permutations):
        return np.array(list(itertools.permutations(range(space.size))), "i4")
    values = [-1, 1] if isinstance(space, pj.Spins) else [0, 1]
    return np.array(list(itertools.product(values, repeat=space.size)), "i4")


def assert_invariant(problem, move, temperature=1.3, population=8, replicates=750):
    """Start from the biased density, take steps with θ fixed, and compare the counts with it."""
    states, generator = everything(problem.space), np.random.default_rng(SEED)
    energy = np.asarray(jax.vmap(problem.evaluate)(states))
    low, high = np.quantile(energy, [0.1, 0.6]) + 1e-3
    partition, theta = pj.Partition.uniform(low, high, 3), np.array([1.0, -0.3, 0.4, 0.0], "f4")
    chances = special.softmax(-energy.astype(float) / temperature - theta[partition.locate(energy)])
    start = generator.choice(len(states), (replicates, population), p=chances)
    state = evolve(problem, move, states[start], temperature, partition, theta, 6)
    numbers = {row.tobytes(): number for number, row in enumerate(states)}
    end = np.array(
        [numbers[row.tobytes()] for row in np.reshape(state.population, (start.size, -1))]
    )
    assert np.mean(end != start.ravel()) > 0.2 and np.allclose(
        state.energy.ravel(), energy[end], atol=1e-4
    )
    cells = np.where(chances * start.size > 10, np.arange(len(states)), chances.argmin())
    seen, expected = (
        np.bincount(cells, each) for each in (np.bincount(end, minlength=len(states)), chances)
    )
    assert stats.chisquare(seen[expected > 0], start.size * expected[expected > 0]).pvalue > 1e-4


def own_problem(space):
    if isinstance(space, pj.Permutations):
        return pj.Problem(lambda p: jnp.sum(FLOWS * jnp.asarray(DISTANCES)[p][:, p]) * 2, space)
    return pj.Problem(lambda s: s @ COUPLINGS @ s + s @ FIELDS, space)


SPACES = pj.Spins(6), pj.Bits(6), pj.Permutations(5)
MOVES = [(space, move) for space in SPACES for move, _ in discrete.for_space(space)]


@pytest.mark.slow
@pytest.mark.parametrize(("space", "move"), MOVES, ids=repr)
def test_every_default_move_keeps_its_distribution(space, move):
    assert_invariant(own_problem(space), move, temperature=2.5)


SWEPT = {
    "dense": lambda: pj.problems.ising(COUPLINGS, FIELDS),
    "three colours": lambda: pj.problems.ising(WHEEL, 0.2),
    "two colours": lambda: pj.problems.max_cut(np.diag(np.linspace(-2, 2, 7) + 0.1, 1)),
    "bits": lambda: pj.problems.qubo(COUPLINGS.T + np.diag(FIELDS)),
    "assignment": lambda: pj.problems.assignment(3 * FLOWS, DISTANCES),
    "symmetric assignment": lambda: pj.problems.assignment(3 * FLOWS, DISTANCES + DISTANCES.T),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SWEPT)
def test_every_sweep_keeps_its_distribution_under_a_bias(name, monkeypatch):
    monkeypatch.setattr(dense, "BLOCK", 5)
    monkeypatch.setattr(sparse, "WIDTHS", (2,))
    problem = SWEPT[name]()
    assert_invariant(problem, problem.moves[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense", "three colours", "assignment"])
def test_the_check_fails_without_a_sweeps_correction(name):
    problem = SWEPT[name]()
    sweep = problem.moves[0]

    def uncorrected(*arguments):
        return sweep.propose(*arguments)._replace(log_correction=jnp.zeros(()))

    with pytest.raises(AssertionError, match="pvalue"):
        assert_invariant(problem, replace(sweep, propose=pj.Move(uncorrected).propose))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**16), st.integers(1, 30), st.sampled_from([0.0, 0.1, 1.0]), st.booleans())
def test_energies_are_the_stated_formulas(seed, size, density, is_sparse):
    generator = np.random.default_rng(seed)
    full = generator.normal(size=(size, size)) * (generator.random((size, size)) < density)
    upper, fields, bits = (
        np.triu(full, 1),
        generator.normal(size=size),
        generator.integers(2, size=size),
    )
    spins, form = 2 * bits - 1, scipy.sparse.coo_matrix if is_sparse else np.array
    cases = [(pj.problems.qubo(form(full)), bits, bits @ full @ bits)]
    for matrix in map(form, (upper, upper.T, upper + upper.T + np.eye(size))):
        cases.append(
            (pj.problems.ising(matrix, fields), spins, -spins @ upper @ spins - fields @ spins)
        )
        cases.append((pj.problems.max_cut(matrix), spins, -upper[bits[:, None] != bits].sum()))
    for problem, x, energy in cases:
        assert problem.exact_energy(x) == pytest.approx(energy, abs=1e-9)
        better = [*problem.refine(np.stack([x, x[::-1]]))][-1]
        assert problem.space.holds(better) and problem.exact_energy(better) <= energy + 1e-9
    if size in (1, 30):
        assert cases[0][0].energy(bits) == pytest.approx(cases[0][2], abs=1e-3)


def test_jaxs_own_sparse_matrices_are_read():
    problem = pj.problems.ising(BCOO.fromdense(WHEEL, nse=12))
    assert problem.exact_energy(np.ones(9)) == pytest.approx(-WHEEL.sum(), abs=1e-5)


def test_memory_grows_with_the_couplings_even_beside_a_hub():
    size = 50_000
    star = scipy.sparse.coo_array(
        (np.ones(size - 1), (np.zeros(size - 1), np.arange(1, size))), (size, size)
    )
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(pj.problems.ising(star))) < 100 * size


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pj.problems.ising(np.ones((2, 3))), r"square matrix, got shape \(2, 3\)"),
        (lambda: pj.problems.qubo([[0, np.nan], [0, 0]]), "q must be finite"),
        (lambda: pj.problems.max_cut(scipy.sparse.eye(3) * np.inf), "weights must be finite"),
        (
            lambda: pj.problems.ising([[0, 1], [2, 0]]),
            r"ambiguous.*\[0, 1\] is 1 and \[1, 0\] is 2",
        ),
        (lambda: pj.problems.ising(np.eye(3), [1, 2]), "fields must hold 3"),
        (lambda: pj.problems.ising([[0, 1j], [0, 0]]), "real numbers"),
        (lambda: pj.problems.assignment(np.eye(2), np.eye(3)), "one size"),
        (lambda: pj.problems.assignment(scipy.sparse.eye(10**5), np.eye(3)), "at most 512"),
        (lambda: pj.minimize(sum, pj.Permutations(3), x0=[0, 1, 1]), r"lie in Permutations\(3\)"),
        (lambda: pj.problems.qubo(([1.0], ([0, 1], [1, 2]))), "a row and a column for each"),
        (lambda: pj.Spins(0), "size must be a whole number"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("kind", ["SPIN", "BINARY"])
def test_a_dimod_model_keeps_its_labels_and_its_energy(kind):
    labels = ["c", ("a", 1), 7, "b", 3, "z"]
    pairs = {
        (labels[i], labels[j]): COUPLINGS[i, j] for i, j in zip(*COUPLINGS.nonzero(), strict=True)
    }
    model = dimod.BQM(dict(zip(labels, FIELDS, strict=True)), pairs, 2.5, kind)
    best = dimod.ExactSolver().sample(model).first
    result = pj.minimize(pj.problems.ising(model), iterations=20, seed=SEED)
    assert (
        result.x == best.sample
        and result.fun == pytest.approx(best.energy)
        and "'c'" in repr(result)
    )


@pytest.mark.parametrize("space", SPACES[1:], ids=repr)
@pytest.mark.parametrize("keywords", [{}, {"workers": map}], ids=["compiled", "in Python"])
def test_a_users_function_is_minimised_and_resumes(space, keywords, tmp_path):
    def cost(x):
        assert x.dtype.kind == "i"
        return ((x * np.arange(1.0, space.size + 1)).sum() - 13) ** 2 + (
            x * FIELDS[: space.size]
        ).sum()

    keywords = keywords | {
        "seed": SEED,
        "checkpoint": tmp_path / "run",
        "population": 8,
        "replicates": 2,
    }
    pj.minimize(cost, space, iterations=100, **keywords)
    result = pj.minimize(cost, space, iterations=400, **keywords)
    assert space.holds(result.x) and result.nit == 400 and result.x.dtype.kind == "i"
    assert result.fun == cost(result.x) == min(map(cost, everything(space)))


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"vectorized": True}], ids=["compiled", "in Python"])
def test_a_users_function_is_sampled_and_measured(keywords):
    def energy(s):
        return (s * (s @ COUPLINGS)).sum(-1) / 2

    every, keywords = everything(pj.Spins(6)), keywords | {"seed": SEED, "iterations": 3000}
    chances = special.softmax(-energy(every))
    samples = pj.sample(lambda s: -energy(s), pj.Spins(6), **keywords)
    spread = np.sqrt(chances @ energy(every) ** 2 / samples.ess)
    assert abs(samples.expectation(energy) - chances @ energy(every)) < 5 * spread
    states = pj.density_of_states(energy, pj.Spins(6), **keywords)
    exact = special.logsumexp(-energy(every), b=1 / 64)
    assert abs(states.log_partition(1.0) - exact) < 6 * states.log_partition_error(1.0) < 1


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "sparse", "assignment"])
def test_many_disorder_samples_go_in_one_vmap(form):
    places = np.argwhere(WHEEL)

    def build(values):
        if form == "assignment":
            return pj.problems.assignment(values[:25].reshape(5, 5), DISTANCES)
        if form == "dense":
            return pj.problems.ising((matrix := values.reshape(6, 6)) + matrix.T)
        return pj.problems.ising((values[: len(places)], tuple(places.T)), values[-9:])

    samples = np.random.default_rng(SEED).normal(size=(3, 36)).astype("f4")
    found = jax.jit(jax.vmap(lambda v: pj.minimize(build(v), iterations=40, seed=SEED).fun))(
        samples
    )
    exact = [min(map(build(v).exact_energy, everything(build(v).space))) for v in samples]
    assert np.allclose(found, exact, atol=1e-4)


@pytest.mark.slow
def test_a_ferromagnet_has_kaufmans_free_energy_and_resumes(tmp_path):
    problem, temperatures = pj.problems.ising(lattice(8, 2)), np.array([5, 2.6, 2.27, 1.8])
    keywords = {"seed": SEED, "checkpoint": tmp_path / "run"}
    assert pj.density_of_states(problem, callback=lambda now: now.nit > 30, **keywords).nit < 100
    states, whole = (
        pj.density_of_states(problem, **keywords),
        pj.density_of_states(problem, seed=SEED),
    )
    misses = states.log_partition(temperatures) - [kaufman(8, each) for each in temperatures]
    assert (np.abs(misses) < 6 * states.log_partition_error(temperatures)).all() and np.abs(
        misses
    ).max() < 0.3
    assert states.log_partition(2.0) == whole.log_partition(2.0) and not states.diagnostics
    assert states.log_fraction_below(-128) == pytest.approx(-63 * np.log(2), abs=0.3)
    assert pj.density_of_states(problem, max_evaluations=300_000).nfev <= 300_000


@pytest.mark.slow
def test_sweeps_sample_a_model():
    problem = pj.problems.ising(WHEEL, 0.2)
    every, samples = everything(problem.space), pj.sample(problem, iterations=1000, seed=SEED)
    chances = special.softmax([-problem.exact_energy(x) for x in every])
    assert np.allclose(samples.expectation(), chances @ every, atol=5 / samples.ess**0.5)
