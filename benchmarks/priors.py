"""Whether `sample` is right with every family of prior that SciPy has, or says that it may not be.

    python -m benchmarks.priors --count 500 --first-seed 100000

Each seed makes a prior and one normal measurement of its parameter. The measurement lies in the
prior's bulk, in a gap or just outside the support, or far in a tail. A run is right if its log
evidence is within 0.1 of quadrature, and its mean within 0.1 posterior standard deviations. One
likelihood in 25 is compiled. Seeds below 100,000 were used in development.
"""

import argparse
import collections
import signal
import time
import traceback
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats._distr_params import distcont, distdiscrete  # SciPy's example of each family

import pisaa_jax as pj

OUTCOMES = "Right", "Right, with a note", "Wrong, with a note", "Wrong in silence", "Cut off"
KINDS = ("continuous",) * 4 + ("discrete", "mixed", "truncated")
PLACES = "bulk", "gap", "tail"
# SciPy needs minutes for the quantiles of the first two, and the last is periodic on the line.
LEFT_OUT = "levy_stable", "studentized_range", "vonmises"
CONTINUOUS = [each for each in dict(distcont).items() if each[0] not in LEFT_OUT]
DISCRETE = [each for each in dict(distdiscrete).items() if isinstance(each[0], str)]
SCIPYS_FAILURES = NotImplementedError, TypeError, IndexError
LEAST_LOG_DENSITY = -600  # below it many of SciPy's densities underflow, so the truth is unknown


class Prior(NamedTuple):
    name: str
    distribution: Any
    gaps: tuple = ()  # points between its humps or its values
    edges: tuple = ()  # points where its density jumps
    values: Any = None  # those of a discrete prior


class Case(NamedTuple):
    kind: str
    place: str
    prior: Prior
    value: float
    error: float
    log_evidence: float
    mean: float
    deviation: float


def _quantiles(distribution, shares):
    return (distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf)(shares)


def _continuous(index, generator):
    name, shapes = CONTINUOUS[index % len(CONTINUOUS)]
    scale = 10 ** generator.uniform(-3, 3)
    location = scale * generator.choice([0, generator.normal(0, 10)])
    edges = (location + scale,) * (name == "pearson3")  # it ends there, though SciPy says not
    return Prior(name, getattr(stats, name)(*shapes, loc=location, scale=scale), (), edges)


def _discrete(index, generator):
    if (index := index % (len(DISCRETE) + 3)) >= len(DISCRETE):
        values = np.sort(generator.normal(size=generator.integers(2, 30)))
        shares = special.softmax(generator.normal(0, 4, len(values)))
        distribution = stats.rv_discrete(values=(values, shares))
        return Prior(
            "rv_discrete", distribution, tuple(values[1:] / 2 + values[:-1] / 2), (), values
        )
    name, shapes = DISCRETE[index]
    distribution = getattr(stats, name)(*shapes, loc=generator.choice([0, -7, 1000]))
    return Prior(name, distribution, values=distribution.median() + np.arange(-2000, 2001))


def _modern(generator):
    """A family that SciPy's newer interface can shift and truncate."""
    while True:
        name, shapes = CONTINUOUS[generator.integers(len(CONTINUOUS))]
        family = getattr(stats, name)
        try:
            keywords = dict(zip((family.shapes or "").replace(",", "").split(), shapes))  # noqa: B905
            distribution = stats.make_distribution(family)(**keywords)
            stats.truncate(distribution, (distribution + 0).icdf(0.5)).support()
            return name, distribution
        except SCIPYS_FAILURES:
            continue


def _mixed(index, generator):
    if index % 3 == 0:
        bins = generator.integers(3, 40)
        counts = generator.integers(1, 100, bins) * (generator.random(bins) < 0.7)
        counts[[0, -1]], counts[bins // 2] = 1 + counts[[0, -1]], 0
        edges = np.cumsum(generator.uniform(0.2, 1, bins + 1))
        gaps = ((edges[1:] + edges[:-1]) / 2)[counts == 0]
        histogram = stats.rv_histogram((counts, edges), density=False)
        return Prior("rv_histogram", histogram, tuple(gaps), tuple(edges))
    centres = np.cumsum(generator.uniform(3, 12, generator.integers(2, 4)))
    names, parts = [], []
    for centre in centres:
        name, part = _modern(generator) if index % 3 == 1 else ("norm", stats.Normal())
        low, median, high = part.icdf(np.array([0.16, 0.5, 0.84]))
        factor = 2 / (high - low) * 10 ** generator.uniform(-2, 0)
        names.append(name)
        parts.append(part * factor + (centre - factor * median))
    mixture = stats.Mixture(parts, weights=generator.dirichlet(np.ones(len(parts))))
    shares = special.ndtr(np.linspace(-5, 5, 21))
    edges = np.concatenate([[*part.support(), *part.icdf(shares)] for part in parts])
    return Prior("+".join(names), mixture, tuple((centres[1:] + centres[:-1]) / 2), tuple(edges))


def _truncated(index, generator):
    name, whole = _modern(generator)
    ends = whole.icdf(np.array([generator.uniform(0.01, 0.45), generator.uniform(0.55, 0.99)]))
    ends = np.where([index % 3 != 0, index % 3 != 1], ends, [-np.inf, np.inf])
    return Prior(f"truncated {name}", stats.truncate(whole, *ends))


def _measurement(prior, place, generator):
    low, median, high = _quantiles(prior.distribution, np.array([0.16, 0.5, 0.84]))
    spread, side = (high - low) / 2 or 1.0, generator.choice([-1, 1])
    error, end = (
        spread * 10 ** generator.uniform(-1.5, 0),
        prior.distribution.support()[int(side > 0)],
    )
    if place == "bulk":
        return _quantiles(prior.distribution, generator.uniform(0.05, 0.95)), error
    if place == "gap" and prior.gaps:
        return generator.choice(prior.gaps) + error * generator.normal(), error
    if place == "gap" and prior.values is not None:
        return median + side * generator.uniform(0.3, 0.7), error
    if np.isfinite(end):
        return end + side * error * generator.uniform(
            *{"gap": (0, 10), "tail": (-3, 0)}[place]
        ), error
    return median + side * spread * 10 ** generator.uniform(0.7, 1.7), error


def _nodes(prior, value, error):
    """Gauss and Legendre's rule, on pieces that resolve the prior, the data and the way between."""
    quantiles = _quantiles(prior.distribution, special.ndtr(np.linspace(-4, 4, 17)))
    ends = np.array([*prior.distribution.support(), *prior.edges])
    steps = error * np.geomspace(1e-12, 30, 50)
    cuts = [quantiles, value + error * np.linspace(-12, 12, 97), ends]
    cuts += [np.linspace(quantiles[8], value, 300), np.add.outer(ends, [steps, -steps])]
    cuts = np.concatenate([np.ravel(each) for each in cuts])
    cuts = np.unique(np.clip(cuts[np.isfinite(cuts)], *ends[:2]))
    nodes, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def generate(seed):
    """Consecutive seeds go through the kinds, the families and the places in turn."""
    generator, (turn, slot) = np.random.default_rng(seed), divmod(seed, len(KINDS))
    kind, place = KINDS[slot], PLACES[generator.integers(3)]
    index = turn * KINDS.count(kind) + slot - KINDS.index(kind)
    prior = globals()[f"_{kind}"](index, generator)
    while True:
        value, error = map(float, _measurement(prior, place, generator))
        if prior.values is None:
            x, widths = _nodes(prior, value, error)
            log_prior = prior.distribution.logpdf(x)
        else:
            x, widths, log_prior = prior.values, 1.0, prior.distribution.logpmf(prior.values)
        terms = log_prior + np.log(widths) - ((x - value) / error) ** 2 / 2
        x, log_prior, terms = (a[np.isfinite(terms)] for a in (x, log_prior, terms))
        if len(terms) and (weights := special.softmax(terms)) @ log_prior > LEAST_LOG_DENSITY:
            mean = weights @ x
            deviation = max(np.sqrt(weights @ (x - mean) ** 2), 1e-6 * abs(mean), 1e-6 * error)
            return Case(kind, place, prior, value, error, special.logsumexp(terms), mean, deviation)


def loglikelihood(p, value, error):
    return -(((p["x"] - value) / error) ** 2) / 2


def judge(seed):
    """The case, its outcome, and a line on the errors and the notes."""
    with warnings.catch_warnings(action="ignore"):
        case = generate(seed)
        try:
            samples = pj.sample(
                loglikelihood,
                args=(case.value, case.error),
                prior={"x": case.prior.distribution},
                seed=seed,
                vectorized=seed % 25 < 24,
            )
            mean = np.exp(samples.log_weights) @ samples.draws["x"]
        except (ValueError, RecursionError, *SCIPYS_FAILURES) as error:
            return case, OUTCOMES[2], f"refused: {error!r:.200}"
        misses = samples.log_evidence - case.log_evidence, (mean - case.mean) / case.deviation
    has_note = bool(samples.diagnostics) or not samples.success or np.isnan(misses[0])
    outcome = OUTCOMES[int(has_note) if (np.abs(misses) < 0.1).all() else 3 - has_note]
    details = "log evidence {:+.3f}, mean {:+.3f}".format(*misses)
    return case, outcome, f"{details}, {samples.nfev} evaluations {' '.join(samples.diagnostics)}"


class CutOff(BaseException):
    pass


def judge_within(seed, seconds):
    """A line on the case, and its outcome. SciPy needs many minutes for some quantiles."""

    def cut_off(*_):
        raise CutOff

    signal.signal(signal.SIGVTALRM, cut_off)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        case, outcome, details = judge(seed)
    except CutOff as error:
        callers = {each.f_code.co_name for each, _ in traceback.walk_tb(error.__traceback__)}
        return "in sample" if "sample" in callers else "in making the case", OUTCOMES[4]
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return f"{case.prior.name}, {case.place}; {details}", outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--seconds", type=float, default=10, help="of the processor, for each case")
    parser.add_argument("--verbose", action="store_true", help="show the right cases too")
    given, counts = parser.parse_args(), collections.defaultdict(collections.Counter)
    for seed in range(given.first_seed, given.first_seed + given.count):
        started, (details, outcome) = time.process_time(), judge_within(seed, given.seconds)
        for row in (KINDS[seed % len(KINDS)], "all"):
            counts[row][outcome] += 1
        if given.verbose or outcome != OUTCOMES[0]:
            print(
                f"{seed}, {time.process_time() - started:.1f} s: {outcome}; {details}", flush=True
            )
    print("\n| Prior |", " | ".join(OUTCOMES), "|\n|" + " --- |" * 6)
    for row in (*dict.fromkeys(KINDS), "all"):
        print(f"| {row} |", " | ".join(str(counts[row][each]) for each in OUTCOMES), "|")


if __name__ == "__main__":
    main()
