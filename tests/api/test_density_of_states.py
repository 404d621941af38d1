"""`density_of_states` against exact answers."""

import itertools
import pickle

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy.special import logsumexp

import pisaa_jax as pj
from benchmarks import volumes
from tests.helpers import SEED

BOX = [(-1, 1)] * 4


def bowl(x, wall=9.0):
    """Undefined where the first coordinate passes the wall."""
    return jnp.where(x[0] < wall, volumes.squared_distance(x), jnp.nan)


def measure(wall=9.0, **keywords):
    keywords = {"iterations": 8000, "seed": SEED, "population": 4, "replicates": 16} | keywords
    return pj.density_of_states(bowl, BOX, (wall,), **keywords)


def assert_within_errors(values, errors, truth, largest):
    assert (np.abs(values - truth) < 5 * errors).all() and (errors < largest).all()


@pytest.fixture(scope="module")
def states():
    return measure()


def test_a_bowl_has_its_volumes_partition_function_and_heat_capacity(states):
    energies, temperatures = np.array([0.4, 1e-2, 1e-5]), np.array([0.03, 1e-4])
    truth = volumes.log_ball(4, np.sqrt(energies)) - np.log(16)
    errors = states.log_fraction_below_error(energies)
    assert_within_errors(states.log_fraction_below(energies), errors, truth, 0.4)
    truth, errors = 2 * np.log(np.pi * temperatures / 4), states.log_partition_error(temperatures)
    assert_within_errors(states.log_partition(temperatures), errors, truth, 0.4)
    errors = states.heat_capacity_error(temperatures)
    assert_within_errors(states.heat_capacity(temperatures), errors, 2, 0.2)
    assert states.log_fraction_below(99) == pytest.approx(0, abs=1e-9)
    assert states.log_partition(np.inf) == pytest.approx(0, abs=1e-9)
    assert states.success and "log share" in repr(pickle.loads(pickle.dumps(states)))


def test_where_the_energy_is_undefined_still_counts_as_space():
    half = measure(wall=0.3)
    truth = np.array([volumes.log_ball(4, 0.1) - np.log(32), np.log(0.65)])
    errors = half.log_fraction_below_error([0.01, 99])
    assert_within_errors(half.log_fraction_below([0.01, 99]), errors, truth, 0.3)
    assert half.energy_range[1] < 7
    nowhere = measure(wall=-9.0, iterations=1000)
    assert not nowhere.success and "finite" in nowhere.message


def test_questions_outside_the_range_are_refused(states):
    low, coldest = states.energy_range[0], states.lowest_temperature
    assert states.log_fraction_below(low) < -20 and states.log_partition(coldest) < -20
    for question, value, words in [
        (states.log_fraction_below, low / 2, "energies down to"),
        (states.log_fraction_below, np.nan, "energies down to"),
        (states.log_partition, coldest / 2, "temperatures down to"),
        (states.heat_capacity, 0, "above 0"),
        (measure(iterations=10).log_partition, 1, "too short"),
    ]:
        with pytest.raises(ValueError, match=words):
            question(value)


@pytest.mark.slow
def test_a_small_ising_model_matches_its_enumeration_and_kaufman():
    spins = np.array(list(itertools.product([-1, 1], repeat=16))).reshape(-1, 4, 4)
    energy = -np.sum(spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2)), axis=(1, 2))
    temperatures = np.array([0.01, 1.0, 2.3, 5.0])
    truth = logsumexp(-energy / temperatures[:, None], axis=1) - 16 * np.log(2)
    np.testing.assert_allclose([volumes.kaufman(4, t) for t in temperatures[1:]], truth[1:])
    states = pj.density_of_states(volumes.ising(4), iterations=6000, seed=SEED)
    errors = states.log_partition_error(temperatures)
    assert_within_errors(states.log_partition(temperatures), errors, truth, 0.1)
    assert states.lowest_temperature == 0 and states.energy_range[0] == -32
    assert states.log_fraction_below(-32) == pytest.approx(-15 * np.log(2), abs=0.4)
    matplotlib.use("agg")
    assert "highest near 2." in pj.plot.heat_capacity(states).get_title()


@pytest.mark.parametrize("stop", [200, 5000])
def test_it_resumes_exactly(states, stop, tmp_path):
    path = tmp_path / "run.npz"
    assert measure(checkpoint=path, callback=lambda now: now.nit >= stop).nit < 8000
    resumed = measure(checkpoint=path)
    assert (resumed.log_partition(0.01), resumed.nfev) == (states.log_partition(0.01), states.nfev)
    with pytest.raises(ValueError, match="task differs"):
        pj.minimize(bowl, BOX, (9.0,), checkpoint=path)


@pytest.mark.slow
def test_a_python_function_with_an_integer_keeps_to_its_budget():
    calls = []

    def energy(x):
        calls.append(1)
        return x[0] + x[1]

    keywords = {"integrality": [True, False], "workers": map, "max_evaluations": 30_000}
    states = pj.density_of_states(energy, [(0, 3), (0, 1)], seed=SEED, **keywords)
    assert states.nfev == len(calls) <= 30_000
    assert states.log_fraction_below(1.5) == pytest.approx(np.log(1.5 / 4), abs=0.5)


@pytest.mark.parametrize(
    ("bounds", "keywords", "words"),
    [
        (BOX, {"temperature": 1.0}, "all temperatures"),
        (BOX, {"method": "sa"}, "no bias"),
        ([(0, np.inf)], {"x0": [1.0]}, "finite bounds"),
        (pj.Box([1], [9], log=True), {}, "logarithm"),
    ],
)
def test_what_has_no_meaning_is_refused(bounds, keywords, words):
    with pytest.raises(ValueError, match=words):
        pj.density_of_states(bowl, bounds, **keywords)


def well(x, offset):
    return offset - 5 * jnp.exp(-volumes.squared_distance(x) / 0.5)


def test_an_offset_that_float32_cannot_carry_changes_nothing(tmp_path):
    offset, heights = -2e5, np.array([1.0, 0.01, 1e-4])
    keywords = {"max_evaluations": 600_000, "seed": SEED, "checkpoint": tmp_path / "run"}
    states = pj.density_of_states(well, BOX, (offset,), **keywords)
    truth = volumes.log_ball(4, np.sqrt(-0.5 * np.log1p(-heights / 5))) - np.log(16)
    energies = offset - 5 + heights
    errors = states.log_fraction_below_error(energies)
    assert_within_errors(states.log_fraction_below(energies), errors, truth, 0.4)
    assert states.nfev <= 600_000
    again = pj.density_of_states(well, BOX, (offset,), **keywords)
    assert (again.nfev, again.energy_range) == (states.nfev, states.energy_range)


@pytest.mark.slow
def test_a_ring_of_spins_is_measured_down_to_its_ground_state():
    def energy(spins):
        return -jnp.sum(spins * jnp.roll(spins, 1), dtype=float)

    def flip(random, spins, context):
        i = random.integer(100)
        change = 2.0 * spins[i] * (spins[i - 1] + spins[(i + 1) % 100])
        return pj.Proposal(-spins[i], change=change, where=(i,))

    space = pj.Discrete(lambda random: (2 * random.integer(2, (100,)) - 1).astype("i1"))
    ring = pj.Problem(energy, space, moves=[pj.Move(flip, acceptance=None, local=True)])
    states = pj.density_of_states(ring, iterations=300_000, seed=SEED)
    assert states.energy_range[0] == -100 and states.lowest_temperature == 0
    error = states.log_fraction_below_error(-100)
    assert_within_errors(states.log_fraction_below([-100]), np.array(error), -99 * np.log(2), 0.5)


@pytest.mark.slow
def test_a_deep_basin_that_the_descent_misses_is_reached_or_noted():
    def two_basins(x):
        """The deeper one is a funnel only for a descent: a level set of it is tiny."""
        narrow = 30 * jnp.sqrt(jnp.sum((x + 0.6) ** 2) + 1e-9) - 1
        return jnp.minimum(jnp.where(x[0] > 0, volumes.squared_distance(x), 99), narrow)

    states = pj.density_of_states(two_basins, [(-1, 1)] * 8, iterations=8000, seed=SEED)
    assert states.energy_range[0] < -0.5 or any("energ" in note for note in states.diagnostics)
