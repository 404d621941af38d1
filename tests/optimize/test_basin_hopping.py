"""Basin hopping: its descent, its perturbations, and what it adds to a search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.core.random import Random
from pisaa_jax.core.surrogate import Surrogate, surrogate
from pisaa_jax.optimize import hopping, perturbations
from pisaa_jax.optimize.local import lbfgs
from tests.helpers import SEED


def test_the_quick_descent_ends_on_bounds_and_in_valleys():
    box = pj.Box([-2.0] * 6, [2, 2, 2, 2, 2, 0.5]).astype("f4")

    def energy(x):
        return jnp.sum(30 * jnp.diff(x[:5]) ** 2) + (x[0] - 1) ** 2 + (x[5] - 3) ** 2

    def step(_, lane):
        value, slope = jax.value_and_grad(energy)(lane.trial)
        return lbfgs.step(box, lane, value, slope * box.scale)

    x = np.random.default_rng(SEED).uniform(-2, 0.5, 6).astype("f4")
    end = jax.lax.fori_loop(0, 150, step, lbfgs.init(x))
    np.testing.assert_allclose(end.x, [1, 1, 1, 1, 1, 0.5], atol=0.01)


def test_every_perturbation_moves_the_point_and_keeps_to_the_box():
    lower, upper = np.array([0, 0, 0, 0, 2, -np.inf, 0]), np.array([1, 1, 1, 9, 2, np.inf, 6])
    box = pj.Box(lower, upper, np.arange(7) == 6).astype("f4")
    generator = np.random.default_rng(SEED)
    x, partner = box.nearest(generator.random((2, 7), "f4"), np)
    numbers = np.arange(20 * perturbations.COUNT, dtype="i4") % perturbations.COUNT
    words = generator.integers(2**32, size=(2, len(numbers)), dtype="u4")
    perturb = jax.vmap(
        lambda a, b, n: perturbations.perturbed(box, Random((a, b), x.dtype), n, x, partner)
    )
    new = np.asarray(jax.jit(perturb)(*words, numbers))
    assert ((new >= lower) & (new <= upper) & np.isfinite(new)).all()
    assert (new != x).any(1).mean() > 0.95  # a few choose only the fixed coordinate
    crossed = new[numbers // perturbations.VARIANTS == perturbations.CROSS]
    assert (np.minimum(abs(crossed - x), abs(crossed - partner))[:, 5] < 0.02).all()


def test_a_chain_refuses_a_minimum_that_another_holds_and_its_bias_lifts_it():
    x = jnp.zeros(2)
    first = hopping.init(Surrogate(None), np.zeros((2, 1), "f4"), None)
    chain = jax.tree.map(lambda a: a[..., 0], first.each)
    chain = chain._replace(energy=1.0, lowest=1.0, leeway=0.5)
    judged = jax.jit(hopping._judged)

    def after(chain, energy, is_taken=False):
        return judged(chain._replace(earlier=energy), x + 1, energy, is_taken, 1.0)[0]

    assert after(chain, 0.0).energy == 0 and after(chain, 0.0, is_taken=True).energy == 1
    held = []
    for _ in range(int(3 / hopping.GAIN)):
        held.append(float((chain := after(chain, 3.0)).energy))
    assert held[20] == 1 and held[-1] == 3 and chain.lowest == 1


def test_the_spring_chain_has_the_proteins_energy_and_gives_its_angles_back():
    protein = pj.problems.ab_protein(13, 3)
    chain, x = surrogate(protein), pj.minimize(protein, max_evaluations=3000, seed=SEED).x
    y = chain.embedded(protein, x)
    assert chain.problem.evaluate(y) == pytest.approx(protein.exact_energy(x), abs=1e-3)
    stretched = y + np.random.default_rng(SEED).normal(0, 0.003, y.size)
    back = chain.projected(protein, stretched)
    np.testing.assert_allclose(*(abs(protein.coordinates(each)) for each in (back, x)), atol=0.1)

    numbers = np.arange(40, dtype="i4") % chain.perturbations
    words = np.random.default_rng(SEED).integers(2**32, size=(2, 40), dtype="u4")
    perturb = jax.vmap(lambda a, b, n: chain.perturbed(Random((a, b), "f4"), n, jnp.asarray(y)))
    assert (np.abs(jax.jit(perturb)(*words, numbers) - y).max(1) > 0.2).mean() > 0.9


@pytest.mark.slow
def test_hops_in_space_reach_the_best_known_fold_of_the_21_mer(optimised):
    protein = pj.problems.ab_protein(21, 3)
    result = pj.minimize(protein, max_evaluations=4e6, target=-52.93, replicates=1, seed=SEED)
    assert result.success and result.fun == pytest.approx(protein.exact_energy(result.x))


@pytest.mark.slow
def test_it_takes_part_whatever_the_chunks_and_resumes_exactly(tmp_path):
    def glass(x):
        return jnp.sum(jnp.cos(3 * x[:, None] - 2 * x + np.arange(64).reshape(8, 8) ** 2))

    def run(**keywords):
        keywords |= {"max_evaluations": 1_500_000, "replicates": 1, "seed": SEED}
        return pj.minimize(glass, pj.Box([0] * 8, 2 * np.pi, periodic=True), **keywords)

    whole = run()
    stops = np.flatnonzero(np.diff(whole.trace.iteration) == 0)
    longest = stops[np.diff(whole.trace.evaluations)[stops].argmax()]
    before, after = whole.trace.evaluations[longest : longest + 2]
    assert after - before > 50_000  # with no iteration of the chains: that is the hopping
    run(checkpoint=tmp_path / "run", callback=lambda now: now.nfev > before + 1000)
    resumed = run(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.trace.best_energy, whole.trace.best_energy)
    np.testing.assert_array_equal(resumed.x, whole.x)


@pytest.mark.long
def test_the_narrow_funnel_of_the_38_atom_cluster():
    from benchmarks import suite

    cluster = suite.problem("Lennard-Jones 38")
    assert pj.minimize(cluster, max_evaluations=1e8, target=-173.92, seed=SEED).success
