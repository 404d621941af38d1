"""Eight posteriors of posteriordb, in their natural parameters and with loose bounds."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def _normal(x, mean, sd):
    return jnp.sum(-jnp.log(sd) - ((x - mean) / sd) ** 2 / 2)


def _cauchy(x, scale):
    return -jnp.log1p((x / scale) ** 2)


def _autoregression(data):
    y, order = np.array(data["y"], "f4"), data["K"]
    past = np.stack([y[order - lag : -lag] for lag in range(1, order + 1)], 1)

    def logdensity(x):
        prior = _normal(x[:-1], 0, 10) + _cauchy(x[-1], 2.5)
        return prior + _normal(y[order:], x[0] + past @ x[1:-1], x[-1])

    return logdensity, [(-10, 10)] * (order + 1) + [(0, 10)]


def _earnings(data):
    earn, height = (np.array(data[name], "f4") for name in ("earn", "height"))
    return lambda x: _normal(earn, x[0] + x[1] * height, x[2]), [(-1e6, 1e6), (-1e5, 1e5), (0, 1e6)]


def _schools(data):
    y, sigma = (np.array(data[name], "f4") for name in ("y", "sigma"))

    def logdensity(x):
        prior = _normal(x[:8], 0, 1) + _normal(x[8], 0, 5) + _cauchy(x[9], 5)
        return prior + _normal(y, x[8] + x[9] * x[:8], sigma)

    bounds = [(-10, 10)] * 8 + [(-50, 50), (0, 200)]
    return logdensity, bounds, lambda x: np.c_[x[:, 8:9] + x[:, 9:] * x[:, :8], x[:, 8:]]


def _garch(data):
    y = np.array(data["y"], "f4")

    def logdensity(x):
        def step(variance, last):
            return (x[1] + x[2] * (last - x[0]) ** 2 + x[3] * variance,) * 2

        variances = lax.scan(step, data["sigma1"] ** 2 + 0 * x[0], y[:-1])[1]
        value = _normal(y[0], x[0], data["sigma1"]) + _normal(y[1:], x[0], jnp.sqrt(variances))
        return jnp.where(x[2] + x[3] < 1, value, -jnp.inf)

    return logdensity, [(-20, 20), (0, 20), (0, 1), (0, 1)]


def _hidden_markov(data):
    y = np.array(data["y"], "f4")

    def logdensity(x):
        moves, emissions = (
            jnp.log(jnp.stack([x[:2], 1 - x[:2]], 1)),
            -((y[:, None] - x[2:]) ** 2) / 2,
        )

        def step(ahead, emission):
            return jnp.logaddexp(*(ahead[:, None] + moves)) + emission, None

        value = jax.nn.logsumexp(lax.scan(step, emissions[0], emissions[1:])[0])
        return jnp.where(x[2] < x[3], value + _normal(x[2:], np.array([3, 10]), 1), -jnp.inf)

    bounds = [(0, 1)] * 2 + [(0, 30)] * 2
    return logdensity, bounds, lambda x: np.c_[x[:, 0], 1 - x[:, 0], x[:, 1], 1 - x[:, 1], x[:, 2:]]


def _lotka_volterra(data):
    counts, h = np.log([data["y_init"], *data["y"]]).astype("f4"), 1 / 3

    def logdensity(x):
        def rate(z):  # of the logs of the populations
            return jnp.stack([x[0] - x[1] * jnp.exp(z[1]), x[3] * jnp.exp(z[0]) - x[2]])

        def step(z, _):  # Runge and Kutta's
            a = rate(z)
            b = rate(z + h / 2 * a)
            c = rate(z + h / 2 * b)
            return z + h / 6 * (a + 2 * b + 2 * c + rate(z + h * c)), z

        logs = jnp.log(x[4:])
        path = lax.scan(step, logs[:2], length=3 * data["N"] + 1)[1][::3]
        prior = _normal(x[:4], np.array([1, 0.05] * 2), np.array([0.5, 0.05] * 2))
        prior += _normal(logs, np.array([np.log(10)] * 2 + [-1] * 2), 1) - logs.sum()
        return prior + _normal(counts, path, x[6:])

    return logdensity, [(0, 4), (0, 0.4)] * 2 + [(0, 200)] * 2 + [(0, 5)] * 2


def _kid_scores(data):
    score, school, iq = (np.array(data[name], "f4") for name in ("kid_score", "mom_hs", "mom_iq"))
    design = np.stack([np.ones_like(iq), school, iq, school * iq], 1)
    bounds = [(-500, 500)] * 4 + [(0, 200)]
    return lambda x: _cauchy(x[4], 2.5) + _normal(score, design @ x[:4], x[4]), bounds


def _two_normals(data):
    y = np.array(data["y"], "f4")

    def logdensity(x):
        shares = jnp.log(x[4]), jnp.log1p(-x[4])
        parts = (shares[k] - jnp.log(x[2 + k]) - ((y - x[k]) / x[2 + k]) ** 2 / 2 for k in (0, 1))
        value = _normal(x[:4], 0, 2) + 4 * sum(shares) + jnp.logaddexp(*parts).sum()
        return jnp.where(x[0] < x[1], value, -jnp.inf)

    return logdensity, [(-10, 10)] * 2 + [(0, 10)] * 2 + [(0, 1)]


MODELS = {
    "arK-arK": _autoregression,
    "earnings-earn_height": _earnings,
    "eight_schools-eight_schools_noncentered": _schools,
    "garch-garch11": _garch,
    "hmm_example-hmm_example": _hidden_markov,
    "hudson_lynx_hare-lotka_volterra": _lotka_volterra,
    "kidiq-kidscore_interaction": _kid_scores,
    "low_dim_gauss_mix-low_dim_gauss_mix": _two_normals,
}


def read(name, folder):
    """The log density, its bounds, and from weighted draws the worst errors of a mean and an sd.

    Both errors are in standard deviations of the reference.
    """
    content = json.loads((Path(folder) / "posteriors" / f"{name}.json").read_text())
    logdensity, bounds, *reported = MODELS[name](content["data"])
    mean, sd = np.array([(p["mean"], p["sd"]) for p in content["reference"].values()]).T

    def errors(x, weights):
        z = ((reported[0](x) if reported else x) - mean) / sd
        return np.abs(weights @ z).max(), np.abs(
            np.sqrt(weights @ (z - weights @ z) ** 2) - 1
        ).max()

    return logdensity, bounds, errors
