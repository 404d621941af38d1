import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pisaa_jax as pj
from pisaa_jax.core import weights
from pisaa_jax.core.random import Random, deal, threefry
from pisaa_jax.core.state import LAP
from pisaa_jax.xla.trigonometry import sin_turns
from pisaa_jax.xla.vectorising import map_lanes
from tests.helpers import SEED, bowl, rugged, subregion

BOX = pj.Box([-3.0] * 3, [3.0] * 3)
PROBLEM = pj.Problem(rugged, BOX)
KEY = jax.random.key(SEED)
ONE_MOVE = [pj.moves.metropolis()]


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known answers of Random123
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0xFD36D048, 0x2D17272C)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_threefry_matches_its_test_vectors(counter, key, expected):
    assert tuple(map(int, threefry(jnp.array(key, "u4"), jnp.array(counter, "u4")))) == expected


def test_random_numbers_have_their_distributions_and_are_unrelated():
    def draws(words):
        random = Random(words, np.float32)
        scalars = jnp.stack([random.normal(), random.normal(), random.normal()])
        return jnp.concatenate([random.normal((5,)), scalars]), jnp.stack(random.distinct(5, 2))

    normals, pairs = jax.jit(map_lanes(draws))(deal(jax.random.key_data(KEY)[None], 50_000, 4)[1])
    assert min(stats.kstest(row, "norm").pvalue for row in np.asarray(normals)) > 1e-6
    assert np.abs(np.corrcoef(np.vstack([normals, normals**2])) - np.eye(16)).max() < 0.04
    counts = np.unique(np.asarray(pairs), axis=1, return_counts=True)[1]
    assert (pairs[0] < pairs[1]).all() and len(counts) == 10
    assert stats.chisquare(counts).pvalue > 1e-5


def test_polynomial_sine_and_its_derivative():
    turns = np.linspace(-6, 6, 4001, dtype=np.float32)
    angles = 2 * np.pi * turns.astype(float)
    np.testing.assert_allclose(sin_turns(jnp.asarray(turns)), np.sin(angles), atol=4e-7)
    slopes = jax.vmap(jax.grad(sin_turns))(turns)
    np.testing.assert_allclose(slopes, 2 * np.pi * np.cos(angles), atol=2e-5)


@pytest.mark.parametrize("bound", [1e18, 0.8])
def test_weight_update_matches_plain_numpy_step_for_step(bound):
    partition = pj.Partition.uniform(-4.0, 60.0, edges=17, decay=0.2)
    gain = pj.schedules.gain(hold=5, power=0.55)
    algorithm = pj.pisaa(PROBLEM, 7, 3.0, gain, partition, ONE_MOVE, bound=bound)
    state = algorithm.init(KEY)
    desired = np.exp(-0.2 * np.arange(18)) / np.exp(-0.2 * np.arange(18)).sum()
    theta, seen, truncations = np.zeros(18), np.zeros(18, bool), 0
    for t in range(1, 200):
        state, info = algorithm.step(state)
        visited, proposed = np.asarray(state.energy), np.asarray(info.proposed_energy)
        seen[subregion(partition, np.r_[visited, proposed[np.isfinite(proposed)]])] = True
        shares = np.bincount(subregion(partition, visited), minlength=18) / 7
        theta[seen] += (5 / max(t, 5)) ** 0.55 * (shares - desired)[seen]
        if np.linalg.norm(theta[seen]) > bound * 1e10**truncations:
            theta, truncations = np.zeros(18), truncations + 1
        np.testing.assert_allclose(state.theta, theta, atol=1e-5)
        assert state.truncations == truncations
    assert truncations == (bound < 1) and not seen[0]
    mass = np.where(seen, (desired + desired[~seen].sum() / seen.sum()) * np.exp(theta), 0)
    np.testing.assert_allclose(algorithm.subregion_mass(state), mass / mass.sum(), rtol=1e-4)


def test_small_steps_are_not_lost_on_a_large_theta():
    def update(_, old):
        return weights.update(
            old, jnp.array([1.0, 0]), jnp.full(2, 0.5), jnp.ones(2, bool), 1e-3, 1e18
        )

    start = weights.Weights(jnp.array([1e6, -1e6]), jnp.zeros(2), jnp.int32(0))
    assert jax.lax.fori_loop(0, 10_000, update, start).theta.tolist() == [1e6 + 5, -1e6 - 5]


@pytest.mark.parametrize("smoothing", [0, 2])
def test_theta_converges_to_the_subregion_masses(smoothing):
    partition = pj.Partition.uniform(-1.5, 4.5, edges=7, decay=0.1, smoothing=smoothing)
    problem = pj.Problem(lambda x: x @ x / 2, pj.Box([-9.0] * 2, 9.0))
    algorithm = pj.pisaa(problem, 64, 1.0, pj.schedules.gain(100, 0.8), partition, ONE_MOVE)
    state, _ = pj.run(algorithm, algorithm.init(KEY), 30_000)
    expected = np.diff(stats.expon.cdf([-np.inf, *np.arange(-1.5, 5), np.inf]))
    np.testing.assert_allclose(algorithm.subregion_mass(state), expected, rtol=0.1, atol=1e-6)


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(st.lists(st.floats(-1e4, 1e4, width=32), min_size=3, max_size=3))
def test_confined_points_lie_in_the_box(x):
    box = pj.Box([0.1, -np.pi, 2], [0.7, np.pi, 2], [False, True, False])
    point = np.asarray(box.astype(np.float32).confine(jnp.array(x))[0], float)
    assert (point >= box.lower).all() and (point <= box.upper).all()
    assert abs(np.exp(1j * point[1]) - np.exp(1j * x[1])) < 1e-2


@pytest.mark.slow
def test_steps_and_runs_of_any_length_agree():
    algorithm = pj.pisaa(PROBLEM, 6)
    state = start = algorithm.init(KEY)
    for _ in range(30):
        state, _ = algorithm.step(state)
    whole, trace = pj.run(algorithm, start, 30, records=4)
    parts, _ = pj.run(algorithm, pj.run(algorithm, start, 11, 4)[0], 19, 4)
    chex.assert_trees_all_equal(whole, parts)
    chex.assert_trees_all_close(whole, state, rtol=1e-4, atol=1e-4)
    chex.assert_shape([whole.population, whole.best_x, trace.energy], [(6, 3), (3,), (4, 6)])
    assert trace.iteration.tolist() == [7, 15, 22, 30]
    assert whole.counts.proposed.tolist() == pytest.approx([30] * 6, abs=6)
    np.testing.assert_allclose(rugged(whole.best_x), whole.best_energy, atol=1e-4)
    assert whole.best_energy <= trace.energy.min()


@pytest.mark.slow
def test_replicates_are_the_same_batched_mapped_or_alone():
    algorithm = pj.pisaa(PROBLEM, 4, moves=[pj.moves.metropolis(), pj.moves.snooker()])
    keys = jax.random.split(KEY, 3)

    def alone(key):
        return pj.run(algorithm, algorithm.init(key), 20)[0]

    batched = pj.run(algorithm, jax.vmap(algorithm.init)(keys), 20)[0]
    chex.assert_trees_all_close(batched, jax.jit(jax.vmap(alone))(keys), rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(batched.best_x[2], alone(keys[2]).best_x, atol=1e-4)
    assert len(set(batched.best_energy.tolist())) == 3
    assert " cond[" in str(jax.make_jaxpr(jax.vmap(alone))(keys))  # only one move runs


def test_everything_may_be_traced_by_the_caller():
    @jax.jit
    @jax.vmap
    def solve(centre, high):
        problem = pj.Problem(lambda x: bowl(x, centre), pj.Box(jnp.full(2, centre - 3), centre + 4))
        ladder, partition = pj.schedules.square_root(high, 1, 1e-4), pj.Partition.uniform(0, high)
        algorithm = pj.pisaa(problem, 8, ladder, 0.0, partition, [(ONE_MOVE[0], high)])
        state, _ = jax.lax.scan(lambda s, _: algorithm.step(s), algorithm.init(KEY), length=500)
        return state.best_x

    best = solve(jnp.array([1.0, -2.0]), jnp.array([0.1, 0.2]))
    np.testing.assert_allclose(best, [[1, 1], [-2, -2]], atol=0.05)


def test_new_settings_and_args_do_not_recompile():
    traces = []

    def energy(x, centre):
        traces.append(centre)
        return bowl(x, centre)

    def solve(value, iterations):
        algorithm = pj.pisaa(
            pj.Problem(energy, pj.Box([-value - 3], [3 + value]), (value,)),
            temperature=pj.schedules.square_root(value / 10, 1, 1e-4),
            gain=0.0 if value == 1 else pj.schedules.gain(value),
            partition=pj.Partition.uniform(0, value, 5, value),
            moves=[
                (pj.moves.metropolis(value), value),
                (pj.moves.hamiltonian(iterations // 100), 1),
            ],
        )
        return pj.run(algorithm, algorithm.init(KEY), iterations)[0].best_x[0]

    assert solve(1.0, 300) == pytest.approx(1, abs=0.02)
    compiled = len(traces)
    assert solve(2.0, 400) == pytest.approx(2, abs=0.02) and len(traces) == compiled


def test_run_is_traced_once_inside_a_callers_jit():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def best(algorithm):
        return pj.run(algorithm, algorithm.init(KEY), 50)[0].energy.mean()

    hot, cold = (best(pj.pisaa(PROBLEM, 16, t, 0.0, moves=ONE_MOVE)) for t in (100.0, 0.1))
    assert cold < hot


@pytest.mark.parametrize("x64", [False, True])
def test_strict_promotion_in_both_precisions(x64):
    moves = [*pj.moves.paper(by_subregion=True), pj.moves.differential(), pj.moves.hamiltonian(3)]
    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        algorithm = pj.pisaa(pj.Problem(bowl, BOX), 4, moves=moves)
        state, _ = pj.run(algorithm, algorithm.init(KEY), 300)
    assert state.population.dtype == state.theta.dtype == ("float64" if x64 else "float32")
    assert np.min(np.asarray(state.chain_best_energy)) < 0.1


def test_step_sizes_adapt_to_the_papers_acceptance():
    problem = pj.Problem(bowl, pj.Box([-50.0] * 8, 50.0))
    algorithm = pj.pisaa(problem, 30, 1.0, 0.0, moves=pj.moves.paper())
    warm, _ = pj.run(algorithm, algorithm.init(KEY), 3000)
    end, _ = pj.run(algorithm, warm, 3000)
    rates = (end.counts.accepted - warm.counts.accepted) / (
        end.counts.proposed - warm.counts.proposed
    )
    np.testing.assert_allclose(rates[np.array([0, 1, 2, 4])], 0.234, atol=0.02)


def test_rates_and_optax_schedules():
    moves = [(pj.moves.metropolis(), 3), (pj.moves.leap(), 1), (pj.moves.linear(), 0)]
    algorithm = pj.pisaa(PROBLEM, 2, optax.linear_schedule(5.0, 1.0, 400), moves=moves)
    state, _ = pj.run(algorithm, algorithm.init(KEY), 199)
    state, info = algorithm.step(state)
    assert state.counts.proposed.tolist() == pytest.approx([300, 100, 0], abs=4)
    assert info.temperature == pytest.approx(3.0)


def test_a_flat_start_spreads_the_chains():
    problem = pj.Problem(bowl, pj.Box([-np.inf] * 2, np.inf))
    state = pj.pisaa(problem, 2000, moves=ONE_MOVE, flat_start=(200.0, 300)).init(KEY, np.zeros(2))
    np.testing.assert_allclose(state.population.std(0), 10, rtol=0.08)
    assert state.iteration == 0 and not state.theta.any()


def test_the_iteration_count_does_not_wrap():
    algorithm = pj.pisaa(PROBLEM, 2, pj.schedules.square_root(1, 1, 0), moves=ONE_MOVE)
    state = algorithm.init(KEY)._replace(iteration=jnp.int32(LAP - 1), laps=jnp.int32(8))
    state, info = algorithm.step(algorithm.step(state)[0])
    assert (state.laps, state.iteration) == (9, 1)
    assert info.temperature == pytest.approx((9 * LAP) ** -0.5, rel=1e-5)


def test_a_following_partition_falls_with_the_energies_until_adaptation_ends():
    def anchors(adaptation):
        algorithm = pj.pisaa(PROBLEM, 8, moves=ONE_MOVE, adaptation=adaptation)
        start = algorithm.init(KEY)
        return start.anchor, pj.run(algorithm, start, 300)[0]

    first, following = anchors(0.3)
    assert (
        following.anchor == pytest.approx(float(following.best_energy), abs=0.5)
        and following.anchor < first
    )
    assert anchors(0.0)[1].anchor == first


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pj.Box([0, 3], [1, 1]), "coordinate 1"),
        (lambda: pj.Box([0], [np.inf], True), "period"),
        (lambda: pj.Partition.uniform(1, 0), "low < high"),
        (lambda: pj.pisaa(PROBLEM, 1, moves=[pj.moves.snooker()]), "population of at least 2"),
        (lambda: pj.pisaa(PROBLEM, temperature=0), "temperature"),
        (lambda: pj.pisaa(PROBLEM, moves=[]), "at least one move"),
        (lambda: pj.pisaa(PROBLEM, moves=[pj.moves.snooker]), "moves must hold"),
        (lambda: pj.pisaa(PROBLEM).init(KEY, np.zeros(4)), "x0 must have shape"),
        (lambda: pj.pisaa(pj.Problem(bowl, pj.Box([0], [np.inf]))).init(KEY), "coordinate 0"),
        (lambda: pj.pisaa(pj.Problem(bowl, pj.Box([0], [1e60]))), "x64"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
