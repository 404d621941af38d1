"""Section 4.1: the weights against the truth, and the theorem on relative efficiency."""

import numpy as np
from scipy import special

import pisaa_jax as pj
from benchmarks.common import print_header, print_row
from benchmarks.paper import claims, figures
from benchmarks.paper.weights import log_weights
from pisaa_jax.problems.mixture import MEANS

VARIANCE, EDGES = 0.001, np.linspace(0, 9, 19)
REPLICATES_FACTOR = 4  # a mean squared error needs more replicates than a mean
POPULATIONS, SIZES = (1, 10, 30), (2, 4, 10, 20, 30)
POWERS, ALL_POWERS = (0.55, 0.75, 0.95), (0.55, 0.65, 0.75, 0.85, 0.95, 1.0)
SHOWN = 6  # subregions


def study(lab):
    problem, preset = pj.problems.gaussian_mixture(), pj.presets.gaussian_mixture(lab.scale.mixture)

    def estimates(population, equal_cost=False, power=0.55, start="anywhere", crossover=True):
        """The normalised log weights, and the truth at each record's own temperature."""
        gain = pj.schedules.gain(100, power)
        keywords = lab.sized(problem, preset | {"gain": gain}, population, equal_cost, crossover)
        if start == "modes":  # a control only: it uses the known answer to skip the way in
            keywords["x0"] = np.resize(MEANS, (keywords["population"], 2))
        replicates = REPLICATES_FACTOR * lab.scale.replicates
        name = "mixture", power, start, crossover
        curves = log_weights(lab, name, problem, keywords, replicates)
        truth = true_log_weights(keywords["temperature"](curves.iteration))
        return curves._replace(values=special.log_softmax(curves.values, -1)), truth

    def run(*arguments, **settings):
        curves, truth = estimates(*arguments, **settings)
        return curves._replace(values=np.sum((curves.values - truth) ** 2, axis=-1))

    def masses(population, equal_cost):
        curves, truth = estimates(population, equal_cost)
        return np.exp(curves.final[:, :SHOWN]), np.exp(truth[-1, :SHOWN])

    draw(lab, run, masses)
    judge(run, masses)
    fit_slopes(run)


def draw(lab, run, masses):
    with figures.sheet(lab, "mixture", 2, 2) as axes:
        ax = next(axes)
        for i, population in enumerate(POPULATIONS):
            mean, error = claims.mean_and_error(np.divide(*masses(population, equal_cost=True)))
            places = np.arange(SHOWN) + 0.85 + 0.15 * i
            ax.errorbar(places, mean, error, fmt="o", capsize=3, label=f"κ = {population}")
        ax.axhline(1, color="black", linewidth=1)
        ax.set(title="Weights at equal evaluations", xlabel="subregion", ylabel="estimate / truth")
        ax.legend(fontsize="small")

        curves, label = figures.by_population(run, POPULATIONS), figures.WEIGHT_ERROR
        figures.progress(next(axes), "Error, β = 0.55", curves, label)
        lines = {f"β = {p}": figures.finals(run, POPULATIONS, power=p) for p in POWERS}
        figures.against(next(axes), "Error at equal iterations", "κ", lines, label)

        ax = next(axes)
        lines = {
            f"β = {p}": {k: run(k, True, p).final / run(1, True, p).final.mean() for k in SIZES}
            for p in POWERS
        }
        title = "Relative efficiency; pale: κ^(β-1)"
        figures.against(ax, title, "κ", lines, "error / one chain's, equal evaluations")
        for i, power in enumerate(POWERS):
            ax.plot(SIZES, np.power(SIZES, power - 1.0), color=f"C{i}", alpha=0.3, linewidth=4)


def judge(run, masses):
    def converged(population, equal_cost):
        estimate, truth = masses(population, equal_cost)
        worst = np.abs(estimate.mean(0) - truth).max()
        return f"**{'holds' if worst < 0.01 else 'fails'}**: largest error {worst:.4f}"

    def spread(population, equal_cost):
        estimate = masses(population, equal_cost)[0]
        return np.linalg.norm(estimate - estimate.mean(0), axis=1)

    def decays(equal_cost):
        curves = run(30, equal_cost)
        early = np.searchsorted(curves.iteration, curves.iteration[-1] / 10)
        return claims.judge(curves.final, curves.values[:, early])

    def log_gain(end, power):
        return np.log(end(30, power=power) / end(1, power=power))

    def efficiency(crossover):
        (many, many_error), (one, one_error) = (
            claims.mean_and_error(curves.final)
            for curves in (run(30, True, crossover=crossover), run(1))
        )
        error = many / one * np.hypot(many_error / many, one_error / one)
        outcome = "holds" if abs(many / one - predicted) <= error else "fails"
        return f"**{outcome}**: {many / one:.3f} ± {error:.3f}"

    both, predicted = (False, True), 30 ** (0.55 - 1)
    claims.heading("Mixture")
    for k in POPULATIONS:
        text = f"The first six masses average within 0.01 of the truth, κ = {k}"
        print_row(text, *(converged(k, equal_cost) for equal_cost in both))
    text = "They scatter less at κ = 30 than at 1"
    print_row(text, *(claims.judge(spread(30, cost), spread(1, cost)) for cost in both))
    print_row("The weight error falls over the last 90% of the run, κ = 30", *map(decays, both))
    for power in POWERS:
        claims.larger_is_better(f"It is lower at κ = 30 than at 1, β = {power}", run, power=power)
    text = "More so for β = 0.55 than for 0.95, as a log ratio"
    claims.claim(text, run, lambda end: (log_gain(end, 0.55), log_gain(end, 0.95)))
    text = f"Relative efficiency at κ = 30, β = 0.55 is κ^(β-1) = {predicted:.3f}"
    print_row(text, "n/a", efficiency(crossover=True))
    print_row("Control: the same with no crossovers, as one chain has", "n/a", efficiency(False))


def fit_slopes(run):
    print_header("β", "β - 1", "Slope", "Control: starting at the known modes")
    for power in ALL_POWERS:
        cells = []
        for start in ("anywhere", "modes"):
            fitted, low, high = slope({k: run(k, True, power, start).final for k in SIZES})
            outcome = "holds" if low <= power - 1 <= high else "fails"
            outcome = "undecided" if outcome == "holds" and high - low > 0.5 else outcome
            cells.append(f"**{outcome}**: {fitted:.2f} ({low:.2f} to {high:.2f})")
        print_row(power, f"{power - 1:.2f}", *cells)


def slope(errors):
    """Of log mean squared error against log κ, with a 95% bootstrap interval."""
    generator, log_sizes = np.random.default_rng(0), np.log(list(errors))
    resampled = [generator.choice(e, (2000, len(e))).mean(1) for e in errors.values()]
    slopes = np.polyfit(log_sizes, np.log(resampled), 1)[0]
    fitted = np.polyfit(log_sizes, np.log([e.mean() for e in errors.values()]), 1)[0]
    return fitted, *np.quantile(slopes, [0.025, 0.975])


def true_log_weights(temperatures):
    """The components lie 11 deviations apart or more, so each is a lone Gaussian in the plane.

    The energy above its mode is then exponential, with the temperature as its mean.
    """
    above_mode = EDGES - np.log(2 * np.pi * VARIANCE * len(MEANS))
    beyond = np.exp(-above_mode / np.asarray(temperatures, float)[:, None])
    return np.log(-np.diff(beyond, prepend=1, append=0))
