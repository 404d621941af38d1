"""A fixed portfolio of problems, scored by evaluations, so that no clock decides.

A suite takes a first instance or seed, and returns a score from 0 to 1 for each of its runs.
Defaults were tuned with a first instance under 4.
"""

import contextlib
import itertools

import cocoex
import jax.numpy as jnp
import numpy as np
from fcmaes import astro

import pisaa_jax as pj
from benchmarks import bbob, common, multimodal, nist, suite, trajectories, traps
from benchmarks.constrained_problems import CASES

HARD_REGRESSIONS = ("MGH09", "MGH10", "MGH17", "Gauss1", "Gauss3", "ENSO", "Hahn1", "Eckerle4")
HARD_CONSTRAINED = ("g01", "g02", "g05", "g06", "g10", "g13", "pressure_vessel")


def in_python(function, bounds, evaluations, seed, **keywords):
    keywords |= {"max_evaluations": evaluations, "workers": map, "seed": seed}
    return pj.minimize(function, bounds, **keywords)


def targets_reached(gap, largest, smallest):
    """The share of 21 targets, evenly spaced in their logarithm, that `gap` is under."""
    return np.mean(gap <= np.geomspace(largest, smallest, 21))


def _bbob(numbers, first, instances, evaluations):
    runs = itertools.product(numbers, range(100 * first, 100 * first + instances))
    return [bbob.share("pisaa_jax", number, 10, instance, evaluations) for number, instance in runs]


def bbob_short(first):
    return _bbob(range(1, 25), first, 3, 10_000)


def separable(first):
    return _bbob((3, 4), first, 20, 10_000)


def random_peaks(first):
    return _bbob((21, 22), first, 30, 10_000)


def fractals(first):
    return _bbob((23,), first, 8, 100_000)


def gkls(first):
    runs = itertools.product((3, 4, 5), range(10 * first, 10 * first + 5))
    return [multimodal.ours(dim, instance, 100_000) for dim, instance in runs]


def niching(first):
    functions = multimodal.NICHING.values()
    return [np.divide(*multimodal.minima_found(*function, first)) for function in functions]


def many_minima(first):
    """The two niching functions with most minima, where a share varies least from run to run."""
    runs = itertools.product(("Shubert, 3-D", "Vincent, 3-D"), range(10 * first, 10 * first + 4))
    return [np.divide(*multimodal.minima_found(*multimodal.NICHING[name], n)) for name, n in runs]


def regressions(first):
    """NIST's hardest, from bounds alone; a run scores more the sooner it has six digits."""

    def score(name, seed):
        case = nist.read(name, common.DATA)
        keywords = {"workers": map, "seed": seed, "target": case.sum_of_squares * (1 + 1e-6)}
        fit = pj.least_squares(case.residuals, case.bounds, max_evaluations=20_000, **keywords)
        return fit.success * targets_reached(fit.nfev, 20_000, 200)

    return [score(name, 10 * first + n) for name in HARD_REGRESSIONS for n in range(2)]


def _fits(first, runs, model, bounds, least, most, noise, evaluations):
    """Generated data, whose true parameters lie between `least` and `most`. A run scores more the
    sooner it fits them as well as the truth does."""

    def residuals(p, y):
        return model(p, jnp) - y

    def score(seed):
        generator = np.random.default_rng(seed)
        curve = model(generator.uniform(least, most), np)
        y = generator.normal(curve, noise)
        keywords = {"seed": seed, "target": np.sum((curve - y) ** 2)}
        fit = pj.least_squares(residuals, bounds, (y,), max_evaluations=evaluations, **keywords)
        return fit.success * targets_reached(fit.nfev, 1e5, 100)

    return [score(100 * first + n) for n in range(runs)]


def peaks(first):
    """Eight overlapping peaks of one width."""

    def model(p, xp):
        return p[:8] @ xp.exp(-0.5 * ((np.arange(100.0) - p[8:16, None]) / p[16]) ** 2)

    bounds, centres = [(0, 10)] * 8 + [(0, 100)] * 8 + [(0.5, 10)], np.linspace(10, 90, 8)
    limits = np.r_[[1] * 8, centres - 3, 2], np.r_[[5] * 8, centres + 3, 2]
    return _fits(first, 16, model, bounds, *limits, 0.1, 10_000)


def transits(first):
    """A dip with sharp edges, whose place and length have no derivative."""
    t = np.linspace(0, 1, 200)

    def model(p, xp):
        return p[0] + p[1] * t - p[2] * (abs(t - p[3]) < p[4])

    bounds = [(-5, 5), (-5, 5), (0, 5), (0, 1), (0, 0.5)]
    limits = [-1, -1, 1, 0.3, 0.05], [1, 1, 2, 0.7, 0.2]
    return _fits(first, 12, model, bounds, *limits, 0.1, 10_000)


def stairs(first):
    """A hinge on top of stairs, whose phase has no derivative."""
    t = np.linspace(0, 1, 60)

    def model(p, xp):
        return p[0] * xp.maximum(t - p[1], 0) + p[2] * xp.floor(4 * t + p[3]) + p[4]

    bounds = [(-9, 9), (0, 1), (-2, 2), (0, 1), (-5, 5)]
    return _fits(first, 12, model, bounds, [2, 0.2, 0.5, 0, -1], [5, 0.8, 1, 1, 1], 0.05, 10_000)


def digitised(first):
    """A decay that an instrument has rounded, so that the model has no derivative at all."""
    t = np.linspace(0, 3, 80)

    def model(p, xp):
        return xp.round(p[0] * xp.exp(-p[1] * t) + p[2] * t + p[3])

    bounds = [(0, 100), (0, 10), (-20, 20), (-50, 50)]
    return _fits(first, 12, model, bounds, [20, 1, -3, -5], [60, 3, 3, 5], 1.0, 10_000)


def loose_bounds(first):
    """Two decays whose bounds are a thousand times too wide."""

    def model(p, xp):
        return p[:2] @ xp.exp(-p[2:, None] * np.linspace(0, 5, 30))

    return _fits(first, 12, model, [(0, 5000)] * 4, [1, 1, 0.2, 2], [3, 3, 0.6, 5], 0.01, 5000)


def _lines(p, t):
    return p[0] + p[1] * t + p[2:5] @ (1 / (1 + ((t - p[5:8, None]) / p[8:11, None]) ** 2))


def _ringing(p, t):
    return p[0] + p[1:3] @ (np.exp(-p[3:5, None] * t) * np.cos(p[5:7, None] * t + p[7:9, None]))


def _titration(p, t):
    return p[0] + p[1:4] @ np.tanh((t - p[4:7, None]) / p[7:10, None])


# Each model, with the least and the most that its true parameters can be.
SUMS = (
    (_lines, [1, 0.1, 1, 1, 1, 2, 4, 6, 0.2, 0.2, 0.2], [2, 0.3, 4, 4, 4, 3, 5, 8, 0.6, 0.6, 0.6]),
    (_ringing, [0.5, 1, 1, 0.1, 0.1, 1, 3, 0, 0], [1, 3, 3, 0.3, 0.3, 2, 5, 3, 3]),
    (_titration, [1, 1, 1, 1, 1, 4, 7, 0.2, 0.2, 0.2], [2, 3, 3, 3, 3, 6, 9, 0.6, 0.6, 0.6]),
)


def sums(first):
    """Fits that `minimize` gets as a plain sum of squares, with no budget, in bounds that are ten
    times too wide. A run scores more the sooner it fits as well as the truth does."""
    t = np.linspace(0, 10, 100)

    def score(model, least, most, seed):
        generator = np.random.default_rng(seed)
        curve = model(generator.uniform(least, most), t)
        y = generator.normal(curve, 0.1)
        target = np.sum((curve - y) ** 2)
        result = in_python(
            lambda p: np.sum((model(p, t) - y) ** 2),
            [(0, 10 * high) for high in most],
            None,
            seed,
            callback=lambda now: now.fun <= target or now.nfev > 1e5,
        )
        return (result.fun <= target) * targets_reached(result.nfev, 2e5, 2000)

    return [score(*family, 100 * first + n) for family in SUMS for n in range(12)]


def constrained(first):
    def score(case, seed):
        keywords = {"constraints": case.constraints(), "integrality": case.integrality}
        target = case.optimum + 1e-5 * abs(case.optimum)
        cost = lambda x: case.cost(x, np)  # noqa: E731
        result = in_python(cost, case.bounds, 10_000, seed, target=target, **keywords)
        return targets_reached((result.fun - case.optimum) / abs(case.optimum), 1, 1e-4)

    return [score(CASES[name], 10 * first + n) for name in HARD_CONSTRAINED for n in range(2)]


def small_regions(first):
    """Rotated Rastrigin on a slope, which presses it against the side of a ball in a wide box."""

    def score(seed):
        rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]

        def cost(x):
            y = rotation @ x - [3, 0, 0, 0]
            return np.sum(y**2 + 10 - 10 * np.cos(2 * np.pi * y)) - 50 * y[0]

        ball = {"type": "ineq", "fun": lambda x: 9 - x @ x}
        lowest = in_python(cost, [(-50, 50)] * 4, 10_000, seed, constraints=ball, target=1e-3).fun
        return targets_reached(lowest, 100, 1e-2)

    return [score(100 * first + n) for n in range(10)]


def spacecraft(first):
    def score(name, seed):
        problem, record = getattr(astro, name)(), trajectories.RECORDS[name]
        lowest = in_python(problem.fun, problem.bounds, 1_000_000, seed).fun
        return targets_reached((lowest - record) / abs(record), 10, 0.01)

    names = "Cassini2", "Rosetta", "Messenger"
    return [score(name, 10 * first + n) for name in names for n in range(2)]


def _awkward(first, spoil, largest, smallest, **keywords):
    """Five of BBOB's functions in 5-D, with their values or their coordinates spoilt."""

    def score(number, instance):
        problem = cocoex.BareProblem("bbob", number, 5, instance)
        generator, best = np.random.default_rng(instance), problem.best_parameter()
        shift = np.where(keywords.get("integrality", False), best - best.round(), 0)

        def gap(x):
            return problem(x + shift) - problem.best_value()

        spoilt = lambda x: spoil(gap, x, generator)  # noqa: E731
        x = in_python(spoilt, [(-5, 5)] * 5, 5000, instance, **keywords).x
        return targets_reached(gap(x), largest, smallest)

    return [score(number, first + n) for number in (1, 3, 8, 10, 14) for n in range(3)]


def noisy(first):
    return _awkward(first, lambda f, x, generator: f(x) + 0.1 * generator.normal(), 10, 1e-3)


def integers(first):
    return _awkward(first, lambda f, x, _: f(x), 10, 1e-6, integrality=[True] * 3 + [False] * 2)


def single_precision(first):
    return _awkward(first, lambda f, x, _: float(np.float32(f(x.astype("f4")))), 10, 1e-8)


def _no_budget(is_right, has_note, evaluations):
    """A right answer with no note scores more the sooner it comes."""
    return is_right * (not has_note) * targets_reached(evaluations, 1e7, 1e3)


def funnels(first):
    """Whether a run is right or says that it may not be, however long it takes."""
    with contextlib.redirect_stdout(None):
        runs = [traps.judge(seed) for seed in range(248 * first + 11, 248 * first + 108, 4)]
    return [is_right or has_note for _, is_right, has_note, _ in runs]


def easy(first):
    """With no budget: BBOB's smooth functions that have one basin or two, in 5-D."""

    def score(number, instance):
        problem = cocoex.BareProblem("bbob", number, 5, instance)
        result = in_python(problem, [(-5, 5)] * 5, None, instance)
        is_right = result.fun < problem.best_value() + 1e-4
        return _no_budget(is_right, bool(result.diagnostics), result.nfev)

    return [score(number, first + n) for number in (2, 8, 9, 10, 14) for n in range(3)]


def roots(first):
    """Three equations with many solutions, as a sum of squares."""

    def score(seed):
        matrix = np.random.default_rng(seed).normal(size=(3, 3))
        cost = lambda x: np.sum((np.sin(matrix @ x) - 0.3) ** 2)  # noqa: E731
        result = in_python(cost, [(-5, 5)] * 3, None, seed)
        return _no_budget(result.fun < 1e-6, bool(result.diagnostics), result.nfev)

    return [score(100 * first + n) for n in range(10)]


def _compiled(name, evaluations, first, largest, smallest, **keywords):
    problem, best = suite.problem(name), suite.best_known(name)
    keywords |= {"max_evaluations": evaluations, "replicates": 1, "target": best + smallest}
    ends = [pj.minimize(problem, seed=10 * first + n, **keywords).fun for n in range(6)]
    return [targets_reached(end - best, largest, smallest) for end in ends]


def folds(first):
    return _compiled("AB 2-D 21", 3e6, first, 3, 0.03)


def tours(first):
    """The shortest tour of a 10 by 10 grid, by a move of the user's own: only chains run. Each
    run has another unit of length."""

    def reverse(random, order, _):
        ends, places = random.distinct(len(order), 2), jnp.arange(len(order))
        low, high = jnp.minimum(*ends), jnp.maximum(*ends)
        return order[jnp.where((low <= places) & (places <= high), low + high - places, places)], 0

    def length(order, unit):
        steps = (jnp.roll(each, 1) - each for each in (order // 10, order % 10))
        return unit * jnp.sqrt(sum(step**2 for step in steps)).sum()

    space = pj.Discrete(lambda random: jnp.argsort(random.uniform((100,))))
    moves = [pj.Move(reverse, acceptance=None)]

    def score(seed, unit):
        problem = pj.Problem(length, space, args=(unit,), moves=moves)
        end = pj.minimize(problem, seed=seed, max_evaluations=1e6, replicates=1).fun
        return targets_reached(end / unit - 100, 100, 0.5)

    return [score(10 * first + n, unit) for n, unit in enumerate(np.geomspace(0.01, 100, 10))]


def pools(first):
    """With 32 workers: the lowest value in the first 60 waves of calls. The budget is far larger,
    since one of few batches would go to `Optimizer`'s strategy."""

    class Pool:
        _max_workers, waves, lowest = 32, 0, np.inf

        def map(self, function, points):
            values = list(map(function, points))
            self.waves += -(-len(values) // self._max_workers)
            self.lowest = min(self.lowest, *values) if self.waves <= 60 else self.lowest
            return values

    def score(number, instance):
        problem, pool = cocoex.BareProblem("bbob", number, 5, instance), Pool()
        keywords = {"workers": pool, "seed": instance, "callback": lambda _: pool.waves >= 60}
        pj.minimize(problem, [(-5, 5)] * 5, max_evaluations=32_000, **keywords)
        return targets_reached(pool.lowest - problem.best_value(), 100, 1e-8)

    return [score(number, first + n) for number in range(1, 15) for n in range(3)]


def networks(first):
    problem = pj.problems.bayesian_network(common.DATA / "tables" / "spect.csv")
    best = suite.reference()["networks"]["spect"]["optimum"]
    ends = [pj.minimize(problem, max_evaluations=3e5, seed=10 * first + n).fun for n in range(6)]
    return [targets_reached(end - best, 100, 0.01) for end in ends]
