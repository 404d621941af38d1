"""Errors and profile intervals beside iminuit's and lmfit's, and how often the intervals cover.

A difference between two limits is a share of the peer's distance from the best value.
"""

import argparse
import warnings

import numpy as np
from scipy import special

import pisaa_jax as pj
from benchmarks import common, nist


def gamma(generator):
    data = generator.gamma(generator.uniform(1, 6), generator.uniform(0.1, 10), 30)

    def nll(p):
        terms = (p[0] - 1) * np.log(data / p[1]) - data / p[1] - np.log(p[1])
        return np.sum(special.gammaln(p[0]) - terms)

    return nll, [(0.05, 50), (1e-3, 100)]


def counts(generator):
    x = np.linspace(-5, 5, 40)

    def rate(p):
        return p[0] * np.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]

    seen = generator.poisson(rate(generator.uniform([15, -2, 0.5, 2], [40, 2, 1.2, 6])))
    return lambda p: np.sum(rate(p) - seen * np.log(rate(p))), [
        (0, 200),
        (-5, 5),
        (0.2, 5),
        (0.01, 50),
    ]


def logistic(generator):
    design = np.c_[np.ones(120), generator.normal(3, 1, (120, 2))]
    seen = generator.random(120) < special.expit(design @ [0, 1, -1])
    return lambda p: np.sum(np.logaddexp(0, design @ p) - seen * (design @ p)), [(-30, 30)] * 3


def differences(best, ours, theirs):
    return np.abs((np.asarray(ours) - theirs) / (np.asarray(theirs) - best))


def beside_iminuit(count):
    import iminuit

    common.print_header("Likelihood", "Fits", "Largest difference in an error", "In a limit")
    for family in (gamma, counts, logistic):
        errors, limits = [], []
        for seed in range(1000, 1000 + count):
            nll, bounds = family(np.random.default_rng(seed))
            fit = pj.minimize(nll, bounds, errordef=0.5, workers=map, seed=seed)
            profile, peer = fit.profile(0.95), iminuit.Minuit(nll, fit.x + 0.3 * fit.errors)
            peer.errordef, peer.limits, peer.tol, peer.strategy = 0.5, bounds, 1e-4, 2
            peer.migrad().hesse().minos(cl=0.95)
            theirs = np.array([[m.lower, m.upper] for m in peer.merrors.values()]).T + peer.values
            errors.append(np.abs(fit.errors / np.sqrt(np.diag(peer.covariance)) - 1))
            limits.append(differences(fit.x, [profile.low, profile.high], theirs))
        common.print_row(family.__name__, count, f"{np.max(errors):.2%}", f"{np.max(limits):.2%}")


def beside_lmfit(names):
    import lmfit

    common.print_header(
        "Problem", "Limits of both", "Within 1%", "Ours wider", "Largest difference", "Our notes"
    )
    for name in names:
        case = nist.read(name, common.DATA)
        keywords = {"x0": case.parameters, "workers": map, "max_evaluations": 3000}
        fit = pj.least_squares(case.residuals, **keywords)
        profile, start = fit.profile(0.95), lmfit.Parameters()
        for index, value in enumerate(fit.x):
            start.add(f"b{index}", value)
        peer = lmfit.Minimizer(
            lambda p, case=case: case.residuals(np.array(p)), start, max_nfev=2000
        )
        try:
            found = lmfit.conf_interval(peer, peer.leastsq(xtol=1e-12, ftol=1e-12), sigmas=[0.95])
            theirs = np.array([[rows[0][1], rows[2][1]] for rows in found.values()]).T
        except (ValueError, lmfit.minimizer.MinimizerException):
            theirs = np.full((2, len(fit.x)), np.nan)
        # With no bounds a mirror image may be another piece, which a local profile cannot see.
        pairs = zip(profile.pieces.values(), fit.x, strict=True)
        ours = np.transpose([rows[(rows[:, 0] <= x) & (x <= rows[:, 1])][0] for rows, x in pairs])
        gaps = differences(fit.x, ours, theirs)
        are_wider = (gaps >= 0.01) & (np.abs(ours - fit.x) > np.abs(theirs - fit.x))
        both = gaps[np.isfinite(gaps)]
        notes = "; ".join(" ".join(note.split()[:6]) for note in profile.diagnostics)
        cells = (
            f"{both.size} of {gaps.size}",
            np.sum(both < 0.01),
            np.sum(are_wider & np.isfinite(gaps)),
            f"{both.max(initial=0):.2%}",
        )
        common.print_row(name, *cells, notes)


def coverage(count):
    """Michaelis and Menten's curve through six points, none of them near its plateau."""
    x, truth, covered = np.array([0.2, 0.4, 0.7, 1, 1.5, 2]), np.array([2.0, 1.5]), []
    for seed in range(1000, 1000 + count):
        y = np.random.default_rng(seed).normal(truth[0] * x / (truth[1] + x), 0.1)
        fit = pj.least_squares(
            lambda p, y=y: p[0] * x / (p[1] + x) - y,
            [(0, 100)] * 2,
            workers=map,
            max_evaluations=500,
        )
        limits = fit.profile(0.95)
        is_near = np.abs(fit.x - truth) < 1.96 * fit.errors
        covered.append([(limits.low < truth) & (truth < limits.high), is_near])
    common.print_header("Interval", "Covers the height", "Covers the constant")
    for name, shares in zip(("Profile", "1.96 errors"), np.mean(covered, 0), strict=True):
        common.print_row(name, *(f"{share:.1%}" for share in shares))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=10, help="of each likelihood")
    parser.add_argument("--problems", nargs="*", default=nist.NAMES)
    parser.add_argument("--data-sets", type=int, default=1000)
    flags = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        if flags.fits:
            beside_iminuit(flags.fits)
        beside_lmfit(flags.problems)
        if flags.data_sets:
            coverage(flags.data_sets)


if __name__ == "__main__":
    main()
