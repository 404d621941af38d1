import jax
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.methods import METHODS
from tests.helpers import SEED, assert_same_result, subregion

pytestmark = pytest.mark.slow

PROBLEM = pj.problems.rastrigin(2, shift=True)
PARTITION = pj.Partition.uniform(0, 40, edges=21)
SETTINGS = {
    "temperature": 2.0,
    "partition": PARTITION,
    "moves": [pj.moves.metropolis(), pj.moves.snooker()],
    "population": 4,
    "iterations": 300,
    "polish": False,
    "seed": SEED,
}


def run(method, **keywords):
    return pj.minimize(PROBLEM, method=method, **SETTINGS | keywords)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_a_continuous_and_a_discrete_problem(method):
    keywords = {"method": method, "seed": SEED, "iterations": 3000, "population": 4}
    assert pj.minimize(PROBLEM, moves=[pj.moves.leap()], **keywords).fun < 5  # typical: 50
    image = pj.problems.image_restoration([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
    assert pj.minimize(image, polish=False, **keywords).x.all()


def test_pisaa_with_one_chain_is_saa_draw_for_draw():
    assert_same_result(run("pisaa", population=1, moves=SETTINGS["moves"][:1]), run("saa"))
    one_chain, saa = (
        pj.sample(PROBLEM, iterations=500, **k) for k in ({"population": 1}, {"method": "saa"})
    )
    np.testing.assert_array_equal(one_chain.draws, saa.draws)


def test_psaa_chains_share_nothing():
    start = np.random.default_rng(SEED).uniform(-5, 5, (4, 2))
    moved = np.vstack([start[:3], -start[3:]])
    thetas = [run("psaa", x0=x0, replicates=1).statistics.theta for x0 in (start, moved)]
    np.testing.assert_array_equal(thetas[0][:3], thetas[1][:3])
    assert not np.array_equal(thetas[0][3], thetas[1][3], equal_nan=True)
    assert run("psaa", replicates=3).replicate_fun.shape == (3,)
    assert run("pisaa", replicates=1).statistics.theta.shape == (1, 22)


@pytest.mark.parametrize(
    ("method", "has_bias", "moves"),
    [
        ("pisaa", True, 2),
        ("samc", True, 2),
        ("vfsa", False, 2),
        ("sa", False, 1),
        ("psaa", True, 1),
    ],
)
def test_bias_and_crossovers(method, has_bias, moves):
    statistics = run(method, gain=0.5).statistics
    assert (np.nanmax(np.abs(statistics.theta)) > 0) == has_bias and len(statistics.moves) == moves


def test_samc_holds_its_temperature():
    temperatures = run("samc", temperature=None, iterations=1000).trace.temperature
    assert len(set(temperatures[-30:])) == 1
    with pytest.raises(ValueError, match="does not cool"):
        run("samc", temperature=pj.schedules.square_root())


def test_shrinking_never_accepts_above_the_threshold():
    def violations(margin):
        algorithm = pj.pisaa(PROBLEM, 4, 50.0, 1.0, PARTITION, SETTINGS["moves"], margin=margin)
        _, trace = pj.run(algorithm, algorithm.init(jax.random.key(SEED)), 2000, records=2000)
        energy, threshold = np.asarray(trace.energy), np.asarray(trace.best_energy[:-1]) + 6.0
        above = subregion(PARTITION, energy[1:]) > subregion(PARTITION, threshold)[:, None]
        assert (energy[1:] != energy[:-1]).sum() > 300
        return np.sum(above & (energy[1:] != energy[:-1]))

    assert violations(6.0) == 0 and violations(None) > 100


@pytest.mark.parametrize("method", ["asamc", "aesamc"])
def test_shrinking_methods_keep_to_low_subregions(method):
    start = np.tile(PROBLEM.energy.args[1], (4 if method == "aesamc" else 1, 1))
    visits = run(method, margin=5.0, temperature=50.0, x0=start, population=None).statistics.visits
    assert visits[:, 4:].sum() == 0 and visits[:, 3].all()


def test_chains_above_the_threshold_do_not_shrink_the_step():
    bowl = pj.Problem(lambda x: (x**2).sum(), pj.Box([-99], [99]))
    algorithm = pj.pisaa(bowl, 8, 1.0, 0.0, PARTITION, pj.moves.metropolis(0.01), margin=10.0)
    start = algorithm.init(jax.random.key(SEED), [[0.0]] + [[90.0]] * 7)
    state, _ = pj.run(algorithm, start, 2000)
    assert (state.energy > 10 + 2).sum() == 7
    assert 2 < 198 * state.step_sizes[0] < 8  # a lone chain settles near 3.6


def test_ingbers_annealing():
    ladder = pj.schedules.ingber(20.0, rate=0.2, dim=2)
    result = run("vfsa", moves=[pj.moves.ingber(0.05)], temperature=ladder, iterations=3000)
    assert result.fun < 1.1


def test_presets_run_on_their_problems():
    protein, image = pj.problems.ab_protein(5), pj.problems.image_restoration(np.eye(4))
    network = pj.problems.bayesian_network(pj.problems.example_table(100), 2)
    for problem, keywords in [
        (protein, pj.presets.ab_protein(protein, 50)),
        (image, pj.presets.image_restoration(image, 50)),
        (network, pj.presets.bayesian_network(network, 50)),
    ]:
        result = pj.minimize(problem, **keywords)
        assert result.nfev == len(result.replicate_fun) * 30 * 51
        assert result.statistics.theta.shape[1] == keywords["partition"].edges + 1
