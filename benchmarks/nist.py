"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets.

Bounds come from NIST's two starting points alone, never from the certified answer: each parameter
runs from 0 to 10 times its larger start. ENSO's amplitudes may take either sign, and its periods
begin at 2 months, below which monthly data cannot tell a period from its aliases.
"""

import dataclasses
import itertools
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np

REACH = 10


def _saturation(b, x, xp):
    return b[0] * (1 - xp.exp(-b[1] * x))


def _chwirut(b, x, xp):
    return xp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b, x, xp):
    def cycle(period, cosine, sine):
        return cosine * xp.cos(2 * np.pi * x / period) + sine * xp.sin(2 * np.pi * x / period)

    return b[0] + cycle(12, b[1], b[2]) + cycle(b[3], b[4], b[5]) + cycle(b[6], b[7], b[8])


def _gauss(b, x, xp):
    peaks = (b[i] * xp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + sum(peaks)


def _lanczos(b, x, xp):
    return sum(b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4))


def _rational(b, x, xp):
    degree = len(b) // 2
    above = sum(b[i] * x**i for i in range(degree + 1))
    return above / (1 + sum(b[degree + i] * x**i for i in range(1, degree + 1)))


MODELS = {
    "Bennett5": lambda b, x, xp: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x, xp: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x, xp: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x, xp: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x, xp: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x, xp: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x, xp: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x, xp: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x, xp: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, xp: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x, xp: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational,
}
NAMES = tuple(MODELS)

# The parameters of terms that can swap places.
TERMS = {
    _enso: [(3, 4, 5), (6, 7, 8)],
    _gauss: [(2, 3, 4), (5, 6, 7)],
    _lanczos: [(0, 1), (2, 3), (4, 5)],
    MODELS["MGH17"]: [(1, 3), (2, 4)],
}


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray  # NIST's two, as rows
    parameters: np.ndarray  # certified, like the next two
    errors: np.ndarray
    sum_of_squares: float

    @property
    def bounds(self):
        reach = REACH * np.abs(self.starts).max(0)
        lower = np.where((self.starts > 0).all(0), 0, -reach)
        upper = np.where((self.starts < 0).all(0), 0, reach)
        if self.name == "ENSO":
            lower, upper = -reach, reach
            lower[[0, 3, 6]] = 0, 2, 2
        return list(zip(lower.tolist(), upper.tolist(), strict=True))

    def residuals(self, b):
        with np.errstate(all="ignore"):
            return MODELS[self.name](np.asarray(b), self.x, np) - self.y

    def loss(self, b):
        with np.errstate(all="ignore"):
            return float(np.sum(self.residuals(b) ** 2))

    def jax_residuals(self, b):
        return MODELS[self.name](b, jnp.asarray(self.x), jnp) - self.y

    def jax_loss(self, b):
        return jnp.sum(self.jax_residuals(b) ** 2)

    def order(self, b):
        """The indices that put interchangeable terms of `b` in the certified order."""
        terms, orders = TERMS.get(MODELS[self.name], []), []
        for swapped in itertools.permutations(terms):
            orders.append(np.arange(len(b)))
            orders[-1][list(itertools.chain(*terms))] = list(itertools.chain(*swapped))
        return min(orders, key=lambda order: np.abs(b[order] / self.parameters - 1).sum())

    def digits(self, b):
        """Correct digits of the sum of squares; of the parameters where that sum is rounding."""
        if self.name == "Lanczos1":
            error = np.abs(b[self.order(b)] / self.parameters - 1).max()
        else:
            error = abs(self.loss(b) / self.sum_of_squares - 1)
        return float(-np.log10(max(error, 1e-11)))


def read(name, data_folder):
    text = (Path(data_folder) / "nist" / f"{name}.dat").read_text(encoding="ascii")
    table = np.array([row.split() for row in re.findall(r"^ *b\d+ *=(.*)", text, re.M)], float)
    total = float(re.search(r"Residual Sum of Squares: *(\S+)", text)[1])
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    y = np.log(y) if name == "Nelson" else y
    return Regression(name, np.squeeze(x), y, table[:, :2].T, table[:, 2], table[:, 3], total)
