"""Generated fits, in units from 1e-15 to 1e15 and far from the origin. None has a stored answer.

    python -m benchmarks.generated_fits accuracy --count 2000 --first-seed 500000
    python -m benchmarks.generated_fits invariance --count 100
    python -m benchmarks.generated_fits coverage --count 2000 --first-seed 500000

accuracy: `curve_fit` with its defaults, against SciPy started at the true parameters of the same
    data in units of order 1. A fit is right if its chi-square is at most 0.01 higher and its errors
    are within 5%. A note is any warning or exception.
invariance: the same comparison between two ways to pose one fit.
coverage: how often the truth lies within one error, for each loss.

The file imports only the public package, so it also runs by its path against another release.
"""

import argparse
import collections
import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import pisaa_jax as pj

GIVEN = ("bounds", "p0", "p0 and bounds", "p0 and signs", "neither")
VERDICTS = ("right", "right with a note", "wrong with a note", "wrong in silence")
CHANGES = ("unit", "origin", "names", "open bounds", "jax.numpy", "traced")
JAX_SHARE = 0.1  # of the models; the others use NumPy
SAME_CHI_SQUARE, SAME_ERRORS = 0.01, 0.05
TIMES, DECAY = np.linspace(0, 8, 40), np.array([3, 0.6, 0.5])  # for coverage


class Family(NamedTuple):
    model: Callable  # of the array library, x and the parameters
    roles: tuple[str, ...]  # what each parameter is, which says how it changes with the units
    farthest: float  # the decades by which the origin of x may lie outside the data


FAMILIES = {
    "line": Family(lambda xp, x, a, b: a * x + b, ("coefficient",) * 2, 7),
    "quadratic": Family(lambda xp, x, a, b, c: a * x**2 + b * x + c, ("coefficient",) * 3, 3),
    "cubic": Family(
        lambda xp, x, a, b, c, d: a * x**3 + b * x**2 + c * x + d, ("coefficient",) * 4, 2
    ),
    "gaussian": Family(
        lambda xp, x, a, at, w: a * xp.exp(-0.5 * ((x - at) / w) ** 2),
        ("height", "place", "width"),
        7,
    ),
    "lorentzian": Family(
        lambda xp, x, a, at, w, c: a / (1 + ((x - at) / w) ** 2) + c,
        ("height", "place", "width", "level"),
        7,
    ),
    "decay": Family(lambda xp, x, a, k: a * xp.exp(-k * x), ("height", "rate"), 0),
    "decay to a level": Family(
        lambda xp, x, a, tau, c: a * xp.exp(-x / tau) + c, ("height", "width", "level"), 0
    ),
    "sigmoid": Family(
        lambda xp, x, a, at, k, c: a / (1 + xp.exp(-k * (x - at))) + c,
        ("height", "place", "rate", "level"),
        7,
    ),
    "step": Family(
        lambda xp, x, at, low, high: xp.where(x < at, low, high), ("edge", "level", "level"), 7
    ),
    "power law": Family(lambda xp, x, a, b: a * x**b, ("factor", "power"), 0),
}


class Answer(NamedTuple):
    x: np.ndarray
    errors: np.ndarray
    notes: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Case:
    family: str
    given: str
    uses_jax: bool
    x: np.ndarray
    y: np.ndarray
    p0: np.ndarray  # rough: sizes are off by up to a factor of 2, and places by a width
    bounds: np.ndarray  # (lowers, uppers), up to 100 times wider than a size
    reference: Answer

    def model(self, xp=None):
        return _model(self.family, xp or (jnp if self.uses_jax else np))

    def keywords(self):
        """What the user gives, besides the model and the data."""
        signs = np.where(self.bounds == 0, 0, [[-np.inf], [np.inf]])
        keywords = {"p0": self.p0} if "p0" in self.given else {}
        if "bounds" in self.given or "signs" in self.given:
            keywords["bounds"] = tuple(signs if "signs" in self.given else self.bounds)
        return keywords

    def squares(self, parameters):
        with np.errstate(all="ignore"):
            return np.sum((self.model(np)(self.x, *parameters) - self.y) ** 2)

    def is_as_good(self, found, other):
        """Whether `found` is as low as `other`, and has its errors unless it is a lower minimum."""
        variance = self.squares(other.x) / (len(self.x) - len(other.x))
        excess = (self.squares(found.x) - self.squares(other.x)) / variance
        if excess < -SAME_CHI_SQUARE:
            return bool((found.errors > 0).all())
        has_errors = np.allclose(found.errors, other.errors, SAME_ERRORS, 0)
        return bool(excess <= SAME_CHI_SQUARE and has_errors)


@functools.cache
def _model(family, xp):
    return functools.partial(FAMILIES[family].model, xp)


def generate(seed, family=None, given=None):
    """Half of the units are everyday ones, and two origins in five lie far from the data."""
    random = np.random.default_rng([seed, 1])
    family = family or str(random.choice(list(FAMILIES)))
    given = given or str(random.choice(GIVEN))
    roles, farthest = FAMILIES[family][1:]
    x_unit, y_unit = (10 ** random.uniform(*random.choice([(-15, 15), (-2, 3)])) for _ in "xy")
    origin = 10 ** random.uniform(0, farthest) * (farthest > 0 and random.random() < 0.4)
    level = 10 ** random.uniform(0, 5) * ("level" in roles and random.random() < 0.2)
    count = random.choice([30, 60])
    u = np.geomspace(1, 30, count) if family == "power law" else np.linspace(0, 1, count)
    truth = np.array([_drawn(role, random) for role in roles])
    if family == "step":
        truth[2] = truth[1] + random.choice([-1, 1]) * random.uniform(0.5, 2)
    curve = _model(family, np)(u, *truth)
    v = curve + np.ptp(curve) * 10 ** random.uniform(-3, -1.3) * random.normal(size=count)

    def in_units(q):
        if roles[0] == "coefficient":
            shifted = np.polynomial.Polynomial(q[::-1])(np.polynomial.Polynomial([-origin, 1]))
            return (y_unit * shifted.coef / x_unit ** np.arange(len(q)))[::-1]
        converted = {
            "height": y_unit * q,
            "level": y_unit * (q + level),
            "place": x_unit * (q + origin),
            "edge": x_unit * (q + origin),
            "width": x_unit * q,
            "rate": q / x_unit,
            "factor": y_unit * q / x_unit ** q[-1] if family == "power law" else q,
            "power": q,
        }
        return np.array([converted[role][i] for i, role in enumerate(roles)])

    best, covariance = _scipy_from_the_truth(family, u, v, truth)
    change = np.array([in_units(best + 1e-30j * row).imag * 1e30 for row in np.eye(len(best))]).T
    reference = Answer(in_units(best), np.sqrt(np.diag(change @ covariance @ change.T)))
    x, y = x_unit * (u + origin), y_unit * (v + level)
    p0, *bounds = np.transpose(
        [_guessed(*pair, x, y, random) for pair in zip(roles, reference.x, strict=True)]
    )
    if family == "power law":  # whoever guesses the power reads the factor off the data
        p0[0] *= np.median(x) ** (reference.x[1] - p0[1])
    p0 = np.clip(p0, *bounds) if "bounds" in given else p0
    return Case(family, given, random.random() < JAX_SHARE, x, y, p0, np.array(bounds), reference)


def _drawn(role, random):
    """A true parameter, for data between 0 and 1."""
    sign = random.choice([-1, 1])
    return {
        "coefficient": sign * random.uniform(0.3, 2),
        "height": random.uniform(0.5, 2) * random.choice([1, 1, 1, -1]),
        "level": random.uniform(-1, 1),
        "place": random.uniform(0.25, 0.75),
        "edge": random.uniform(0.25, 0.75),
        "width": random.uniform(0.04, 0.25),
        "rate": random.uniform(8, 25),
        "factor": random.uniform(0.5, 2),
        "power": sign * random.uniform(0.3, 2.5),
    }[role]


def _guessed(role, best, x, y, random):
    """A rough start, a lower bound and an upper one."""
    if role in ("place", "edge"):
        return best + 0.1 * np.ptp(x) * random.uniform(-1, 1), x.min(), x.max()
    if role == "level":
        low, high = min(y.min(), best) - np.ptp(y), max(y.max(), best) + np.ptp(y)
        is_zero = low < 0 < high and random.random() < 0.5
        return 0.0 if is_zero else best + 0.3 * np.ptp(y) * random.uniform(-1, 1), low, high
    if role == "power":
        return best + random.uniform(-0.5, 0.5), -5, 5
    far = best * 10 ** random.uniform(0.4, 2)
    return best * 2 ** random.uniform(-1, 1), *sorted([-far * (role == "coefficient"), far])


def _scipy_from_the_truth(family, u, v, truth):
    if family != "step":
        return scipy.optimize.curve_fit(_model(family, np), u, v, truth, xtol=1e-13, ftol=1e-13)
    # No derivative sees the edge. It lies anywhere between two points, and each level is a mean.
    sides = v[u < truth[0]], v[u >= truth[0]]
    variance = sum(side.var() * side.size for side in sides) / (len(u) - 3)
    edge = u[len(sides[0])] - u[1] / 2
    variances = [(u[1] / 2) ** 2, *(variance / side.size for side in sides)]
    return np.array([edge, *map(np.mean, sides)]), np.diag(variances)


def fitted(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            best, covariance = pj.curve_fit(case.model(), case.x, case.y, **case.keywords())
        except (RuntimeError, ValueError) as error:
            return Answer(np.nan * case.p0, np.nan * case.p0, (repr(error),))
    return Answer(best, np.sqrt(np.diag(covariance)), tuple(str(w.message) for w in caught))


def verdict(case, found):
    if case.is_as_good(found, case.reference):
        return VERDICTS[bool(found.notes)]
    return VERDICTS[2 if found.notes else 3]


def changeable(seed, change):
    """A case that the change suits: a trace gives no finite error for the edge of a step."""
    case = generate(seed)
    return generate(seed, "sigmoid") if (change, case.family) == ("traced", "step") else case


def posed(case, change=None, seed=0):
    """`least_squares` from the rough start, with one of `CHANGES`. The answer is changed back."""
    random, size = np.random.default_rng([seed, 2]), len(case.p0)
    unit, origin, order = np.ones(size), np.zeros(size), np.arange(size)
    if change == "unit":
        unit = 10 ** random.uniform(-15, 15, size)
    elif change == "origin":  # as far as leaves three digits of a conditional error
        origin = np.minimum(np.ptp(case.bounds, axis=0), 1e3 * case.reference.errors)
        origin *= 10 ** random.uniform(0, 3, size) * random.choice([-1, 1], size)
    elif change == "names":
        order = np.roll(order, 1)
    names = np.array(list("dbca"))[:size]
    xp = jnp if change in ("jax.numpy", "traced") else np
    p0, bounds = np.clip(case.p0, *case.bounds) * unit + origin, case.bounds * unit + origin

    def residuals(p, x, y, unit, origin):
        own = [(p[name] - origin[i]) / unit[i] for i, name in enumerate(names.tolist())]
        with np.errstate(all="ignore"):
            return case.model(xp)(x, *own) - y

    def fit(y, **keywords):
        start = {str(names[i]): p0[i] for i in order}
        box = None if change == "open bounds" else {str(names[i]): bounds[:, i] for i in order}
        return pj.least_squares(residuals, box, (case.x, y, unit, origin), x0=start, **keywords)

    if change == "traced":
        with jax.enable_x64(True):
            result = jax.jit(functools.partial(fit, max_evaluations=5000))(case.y)
    else:
        result = fit(case.y, workers=map if xp is np else None)
    errors = dict(zip(result.x, np.sqrt(np.diag(np.asarray(result.covariance))), strict=True))
    x, errors = (np.array([float(part[name]) for name in names]) for part in (result.x, errors))
    return Answer((x - origin) / unit, errors / unit, result.diagnostics)


def covered(count, seed, loss="linear", noise=1.0, outliers=0.0, is_known=False):
    """The share of `count` decays' parameters that lie within one error of the truth, and the share
    with no error. The noise is in units of `f_scale`, and outliers have 20 times as much."""
    random, shape = np.random.default_rng([seed, 3]), (count, len(TIMES))
    deviations = random.normal(size=shape) * np.where(random.random(shape) < outliers, 20, 1)
    results = _batch(loss, is_known)(_decay(DECAY, np) + 0.05 * deviations, noise / 0.05)
    errors = np.asarray(results.errors)
    return np.mean(np.abs(results.x - DECAY) < errors), np.mean(~np.isfinite(errors))


def _decay(p, xp):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2]


@functools.cache
def _batch(loss, is_known):
    def fit(y, weight):
        return pj.least_squares(
            lambda p: (_decay(p, jnp) - y) * weight,
            [(0, 10), (0, 5), (-5, 5)],
            x0=[2, 1, 0],
            max_evaluations=1000,
            loss=loss,
            absolute_sigma=is_known,
        )

    return jax.jit(jax.vmap(fit, (0, None)))


def _accuracy(seeds, seconds):
    counts = collections.defaultdict(collections.Counter)
    for seed in seeds:
        case, began = generate(seed), time.process_time()
        found = fitted(case)
        kind, took = verdict(case, found), time.process_time() - began
        for group in ("all", case.family, case.given):
            counts[group].update({kind: 1, "seconds": took})
        if kind != "right":
            print(f"{seed}, {case.family}, {case.given}: {kind}.", *found.notes, flush=True)
        if time.process_time() > seconds:
            break
    print("\n| Fits |", " | ".join(VERDICTS), "| CPU seconds |\n|" + " --- |" * 6)
    for group in (*FAMILIES, *GIVEN, "all"):
        cells = (f"{counts[group][column]:.0f}" for column in (*VERDICTS, "seconds"))
        print(f"| {group} |", " | ".join(cells), "|")


def _invariance(seeds, seconds):
    counts = collections.defaultdict(collections.Counter)
    for seed in seeds:
        case = changeable(seed, change := CHANGES[seed % len(CHANGES)])
        one, other = posed(case), posed(case, change, seed)
        is_same = case.is_as_good(one, other) and case.is_as_good(other, one)
        counts[change][is_same] += 1
        if not is_same:
            print(f"{seed}, {case.family}, {change}: {one} but {other}", flush=True)
        if time.process_time() > seconds:
            break
    print("\n| Change | Same fit and errors | Different |\n|" + " --- |" * 3)
    for change in CHANGES:
        print(f"| {change} | {counts[change][True]} | {counts[change][False]} |")


def _coverage(seeds, seconds):
    settings = {
        "Noise of f_scale / 2": {"noise": 0.5},
        "with 10% outliers": {"noise": 0.5, "outliers": 0.1},
        "Known noise of f_scale": {"is_known": True},
        "Noise of 100 f_scale": {"noise": 100.0},
    }
    print("| Loss |", " | ".join(settings), "|\n|" + " --- |" * 5)
    for loss in ("linear", "soft_l1", "huber", "cauchy", "arctan"):
        shares = (covered(len(seeds), seeds[0], loss, **each) for each in settings.values())
        cells = (f"{inside:.1%}" + f" ({lost:.0%} unknown)" * bool(lost) for inside, lost in shares)
        print(f"| {loss} |", " | ".join(cells), "|", flush=True)
        if time.process_time() > seconds:
            break


def main():
    suites = {"accuracy": _accuracy, "invariance": _invariance, "coverage": _coverage}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suite", choices=suites)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=np.inf, help="stop after this CPU time")
    given = parser.parse_args()
    suites[given.suite](range(given.first_seed, given.first_seed + given.count), given.seconds)


if __name__ == "__main__":
    main()
