"""Each local method from many starts at once, in NumPy and in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

from pisaa_jax import Box
from pisaa_jax.core.composite import Terms
from pisaa_jax.optimize.local import cma, differences, linear_algebra
from pisaa_jax.optimize.local.bfgs import BFGS
from pisaa_jax.optimize.local.levenberg_marquardt import LevenbergMarquardt
from pisaa_jax.optimize.local.sqp import SQP
from tests.helpers import SEED

TIMES, INF = np.linspace(0, 4, 20), np.inf
CURVE = 2 * np.exp(-0.7 * TIMES) + 0.5 + 0.01 * np.sin(40 * TIMES)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
# NumPy in float64 at three scales, and JAX in float32.
FORMS = [(np, 1.0, 1e-7), (np, 1e-6, 1e-7), (np, 1e6, 1e-7), (jnp, 1.0, 2e-3)]


def descended(method, function, starts, xp=np, steps=150):
    """`function` is analytic in NumPy, so a complex step gives its derivatives."""
    box = method.box

    def step(_, state):
        if xp is jnp:
            measure = jax.vmap(lambda x: (function(x, jnp), jax.jacfwd(function)(x, jnp)))
            values, slopes = measure(state.trial)
            return method.step(state, values, slopes * box.scale)
        shifted = state.trial[:, None] + 1e-30j * np.diag(box.scale)
        values = np.array([[function(x, np) for x in lane] for lane in shifted])
        return method.step(state, values[:, 0].real, np.moveaxis(values.imag, 1, -1) * 1e30)

    if xp is jnp:
        run = jax.jit(lambda x: lax.fori_loop(0, steps, step, method.init(x)))
        return jax.device_get(run(starts))
    state = method.init(starts)
    with np.errstate(all="ignore"):
        for _ in range(steps):
            if (state := step(0, state)).done.all():
                break
    return state


def boxed(bounds, unit=1.0, xp=np):
    box = Box(*np.transpose(bounds) * unit).astype("f8" if xp is np else "f4")
    luck = np.random.default_rng(SEED).random((8, len(bounds)), box.scale.dtype)
    return box, box.lower + box.scale * luck


def rosenbrock(x, xp):
    return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def decay(b, xp=np):
    return b[0] * xp.exp(-b[1] * TIMES) + b[2] - CURVE


@pytest.mark.parametrize(
    ("dim", "factor", "xp"), [(3, 1e-18, jnp), (3, 1e18, jnp), (70, 1e-18, jnp), (3, 1e150, np)]
)
def test_bfgs_follows_a_curved_valley_at_any_scale(dim, factor, xp):
    box, starts = boxed([(-5, 5)] * dim, xp=xp)
    state = descended(
        BFGS(box), lambda x, xp: factor * rosenbrock(x, xp), 0 * starts[:1], xp, 60 + 8 * dim
    )
    np.testing.assert_allclose(state.x, 1, atol=1e-3)


def test_bfgs_ends_on_a_bound_and_says_so():
    box, starts = boxed([(-5, 0.5), (-5, 5)])
    state = descended(BFGS(box), rosenbrock, starts)
    assert state.done.all()
    np.testing.assert_allclose(state.x, [[0.5, 0.25]] * 8, atol=1e-7)


def test_bfgs_with_a_condition_number_of_a_million():
    rotation = np.linalg.qr(np.random.default_rng(SEED).normal(size=(10, 10)))[0]
    stretch, (box, starts) = np.logspace(0, 3, 10)[:, None] * rotation, boxed([(-5, 5)] * 10)
    state = descended(BFGS(box), lambda x, xp: xp.sum((stretch @ (x - 1)) ** 2), starts[:2])
    assert state.energy.max() < 1e-12


@pytest.mark.parametrize(("xp", "unit", "tolerance"), FORMS)
@pytest.mark.parametrize("top", [5, 0.3])
def test_a_fit_agrees_with_scipy_inside_the_box_and_on_a_bound(top, xp, unit, tolerance):
    bounds = [(0, 10), (0, 5), (-5, top)]
    best = scipy.optimize.least_squares(decay, [1, 1, 0], "cs", np.transpose(bounds), **TIGHT).x
    box, starts = boxed(bounds, unit, xp)
    found = descended(LevenbergMarquardt(box), lambda x, xp: decay(x / unit, xp) / unit, starts, xp)
    assert found.done.mean() > 0.7
    np.testing.assert_allclose(np.median(found.x, 0) / unit, best, rtol=tolerance)


def on_a_ball(x, xp):
    """The last coordinate is an integer. The ball is constrained twice."""
    ball = x[0] ** 2 + x[1] ** 2
    return xp.stack([x[0] + 2 * x[1] + xp.round(x[2].real), ball, x[0], ball])


@pytest.mark.parametrize(
    ("xp", "unit", "tolerance"), [*FORMS[:3], pytest.param(*FORMS[3], marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    ("lower", "upper", "best"),
    [
        ([-INF, -INF, -INF], [5, INF, 9], [-1, -2]),
        ([5, 0.5, 5], [5, INF, 5], [0.5, -(4.75**0.5)]),  # an equality, repeated
        ([-INF, -2, 5], [5, -2, INF], [-2, -1]),  # two inequalities make an equality
        ([-INF, 2, -INF], [5, INF, INF], [2, -1]),  # only on a bound
    ],
)
def test_sqp_ends_on_the_active_constraints(lower, upper, best, xp, unit, tolerance):
    # On the bound y = 0 the ball would have no gradient in y, which can end any local method.
    box, starts = boxed([(-3, 2), (-3, -0.1), (0, 9)], unit, xp)
    units = np.array([unit, 1 / unit, unit, 1], starts.dtype)
    terms = Terms(*(np.array(limits, starts.dtype) * units[1:] for limits in (lower, upper)))
    found = descended(SQP(box, terms), lambda x, xp: units * on_a_ball(x / unit, xp), starts, xp)
    np.testing.assert_allclose(found.x[:, :2] / unit, np.tile(best, (8, 1)), rtol=tolerance)
    np.testing.assert_allclose(found.x[:, 2], starts[:, 2], rtol=1e-6)
    assert np.isfinite(found.energy).all()


def test_sqp_comes_as_near_as_it_can_to_constraints_that_contradict():
    box, starts = boxed([(-3, 2), (-3, 0), (0, 9)])
    terms = Terms(np.array([-INF, 1.5, -INF]), np.array([1, INF, INF]))
    found = descended(SQP(box, terms), on_a_ball, starts)
    assert np.isinf(found.energy).all()
    assert np.all((found.x[:, 0] > 1) & (found.x[:, 0] < 1.5) & (found.x[:, 1] > -1e-3))


def test_sqp_gives_up_on_a_plateau_outside_the_constraints_but_not_far_from_them():
    method = SQP(Box([1], 9).astype("f8"), Terms(np.array([-INF]), np.zeros(1)))
    state = method.init(np.full((1, 1), 5.0))._replace(radius=np.array([1e-7]))
    with np.errstate(all="ignore"):
        for _ in range(40):  # a solver's tolerance has left this derivative twice too large
            values = np.hstack([state.trial, 100 + 1e-6 * state.trial])
            state = method.step(state, values, np.array([[[1], [2e-6]]]) * 8)
    assert state.done.all()
    far = SQP(Box([0], 1e12).astype("f8"), Terms(np.array([1e11]), np.array([INF])))
    assert descended(far, lambda x, _: [x[0], x[0]], np.ones((1, 1))).x == pytest.approx(1e11)


def test_sqp_needs_fewer_steps_than_coordinates_on_a_ball():
    box, starts = boxed([(-5, 5)] * 100)
    method = SQP(box, Terms(np.array([-INF]), np.array([1.0])))
    found = descended(method, lambda x, _: [(x - 1) @ (x - 1), x @ x], starts[:2], steps=30)
    np.testing.assert_allclose(found.x, 0.1, rtol=1e-5)


@pytest.mark.parametrize("observations", [20, 10_000])
@pytest.mark.parametrize("decades", [1, 2, 3])
def test_sqp_finds_a_profile_limit_from_the_best_fit(decades, observations):
    """The likelihood is flat there, so the first step knows nothing of the constraint."""
    random, box = np.random.default_rng(SEED), Box([-30] * 6, 30).astype("f8")
    stretch = (
        100 * np.logspace(0, -decades, 6)[:, None] * np.linalg.qr(random.normal(size=(6, 6)))[0]
    )
    best = random.uniform(-8, 8, 6)

    def values(x, _):
        squares = np.sum((stretch @ (x - best)) ** 2)
        return [x[0], 138 + observations * np.log(1 + squares / observations)]

    method = SQP(box, Terms(np.array([-INF]), np.array([138 + 1.92])))
    found = descended(method, values, best[None] + 1e-4, steps=260)
    variance = np.linalg.inv(stretch.T @ stretch)[0, 0]
    width = np.sqrt(variance * observations * np.expm1(1.92 / observations))
    assert best[0] - found.x[0, 0] == pytest.approx(width, rel=1e-3)


def test_sqp_fits_under_a_constraint():
    best = scipy.optimize.least_squares(lambda b: decay([*b, 2 - b[0]]), [1, 1], **TIGHT).x
    box, starts = boxed([(0, 10), (0, 5), (-5, 5)])
    method = SQP(box, Terms(*np.full((2, 1), 2.0), 20))
    found = descended(method, lambda b, xp: xp.append(decay(b), b[0] + b[2]), starts)
    np.testing.assert_allclose(np.median(found.x[:, :2], 0), best, rtol=1e-6)


@pytest.mark.parametrize(("is_central", "tolerance"), [(False, 1e-6), (True, 1e-8)])
def test_differences_stay_in_the_box_whatever_its_width(is_central, tolerance):
    box, x = Box([0, 0, -1e20, 2e6], [1, 1, 1e20, 2e6 + 1]), np.array([[0, 1, 1, 2e6 + 0.5]])

    def function(rows):
        assert (box.nearest(rows, np) == rows).all()
        return np.sin(rows[:, :3]).sum(1) + np.sin(rows[:, 3] - 2e6) / 1e3

    step = differences.usual_step(2**-52, differences.magnitude(box, x), is_central)
    found = differences.derivatives(function, box, x, function(x), step, is_central) / box.scale
    np.testing.assert_allclose(found[0], [*np.cos(x[0, :3]), np.cos(0.5) / 1e3], atol=tolerance)


def test_differences_of_a_long_vector_come_in_batches(monkeypatch):
    monkeypatch.setattr(differences, "MOST_ENTRIES", 1000)
    (box, x), sizes = boxed([(-1, 1)] * 31), []

    def function(rows):
        sizes.append(rows.size)
        return np.sin(rows).sum(1)

    found = differences.derivatives(function, box, x, function(x), 1e-6, True) / box.scale
    np.testing.assert_allclose(found, np.cos(x), atol=1e-7)
    assert max(sizes) <= 1000


@pytest.mark.parametrize("centre", [np.full(8, 4.5), np.array([9.0] * 4 + [1.0] * 4)])
def test_cma_learns_a_rotated_valley_beside_a_bound_and_ends_on_one(centre):
    box, generator = Box([-5] * 8, 5), np.random.default_rng(SEED)
    stretch = np.logspace(0, 3, 8)[:, None] * np.linalg.qr(generator.normal(size=(8, 8)))[0]
    stretch, gaussian = stretch if centre.max() < 5 else np.eye(8), cma.init(np.zeros(8), 0.2)
    for normals in generator.normal(size=(450 if centre.max() < 5 else 300, 10, 8)):
        points = cma.ask(box, gaussian, normals)
        energies = np.sum(((box.nearest(points, np) - centre) @ stretch.T) ** 2, axis=1)
        order = cma.ranking(box, gaussian, points, energies, np.median(energies) - energies.min())
        gaussian = cma.update(box, gaussian, normals[order], 8)
    np.testing.assert_allclose(box.nearest(gaussian.mean, np), np.minimum(centre, 5), atol=1e-2)


def test_the_factorisations_of_a_trace_agree_with_lapack():
    matrix = np.random.default_rng(SEED).normal(size=(3, 9, 4)).astype("f4")
    matrix[0, :, 3] = matrix[0, :, 0]
    sizes, axes = jax.jit(linear_algebra.singular)(matrix[0])
    np.testing.assert_allclose(np.sort(sizes)[::-1], np.linalg.svd(matrix[0])[1], atol=1e-5)
    np.testing.assert_allclose(np.linalg.norm(matrix[0] @ axes.T, axis=0), sizes, atol=1e-5)
    found = jax.jit(linear_algebra.least_squares)(matrix[..., :3], matrix[..., 3], np.zeros(3))
    expected = [np.linalg.lstsq(lane[:, :3], lane[:, 3])[0] for lane in matrix]
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("conditioning", [1e2, 1e10])
def test_a_large_linear_fit_reaches_its_minimum_whatever_its_conditioning(conditioning):
    """The host factors such a Jacobian by Cholesky's method, which alone would lose the second."""
    random = np.random.default_rng(SEED)
    left, right = (np.linalg.qr(random.normal(size=(rows, 14)))[0] for rows in (200, 14))
    design = left * np.geomspace(1, 1 / conditioning, 14) @ right
    y = design @ random.normal(size=14) + random.normal(size=200) / conditioning
    box, starts = boxed([(-100, 100)] * 14)
    found = descended(LevenbergMarquardt(box), lambda x, xp: design @ x - y, starts[:2])
    np.testing.assert_allclose(found.energy, np.sum((y - left @ (left.T @ y)) ** 2), rtol=1e-4)
