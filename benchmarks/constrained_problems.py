"""Constrained problems with known optima: CEC 2006's g01 to g13, HS71 and two designs.

Each function takes `x` and `xp`, NumPy or jax.numpy, and gives the cost, the inequalities (at most
0) and the equalities. CEC 2006 lets equalities miss by 1e-4, which lowers four of its optima; here
they hold exactly.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.optimize import NonlinearConstraint


def g01(x, xp):
    cost = 5 * xp.sum(x[:4] - x[:4] ** 2) - xp.sum(x[4:])
    pairs = [2 * (x[i] + x[j]) + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    singles = [x[9 + i] - 8 * x[i] for i in range(3)]
    return (
        cost,
        pairs + singles + [x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)],
        [],
    )


def g02(x, xp):
    squares = xp.cos(x) ** 2
    bump = (xp.sum(squares**2) - 2 * xp.prod(squares)) / xp.sqrt(xp.sum(np.arange(1, 21) * x**2))
    return -xp.abs(bump), [0.75 - xp.prod(x), xp.sum(x) - 150], []


def g03(x, xp):
    return -1e5 * xp.prod(x), [], [xp.sum(x**2) - 1]


def g04(x, xp):
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    cost = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return cost, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w], []


def g05(x, xp):
    a, b, c, d = x
    balances = [
        1000 * (xp.sin(-c - 0.25) + xp.sin(-d - 0.25)) + 894.8 - a,
        1000 * (xp.sin(c - 0.25) + xp.sin(c - d - 0.25)) + 894.8 - b,
        1000 * (xp.sin(d - 0.25) + xp.sin(d - c - 0.25)) + 1294.8,
    ]
    return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [c - d - 0.55, d - c - 0.55], balances


def g06(x, xp):
    a, b = x
    circles = [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]
    return (a - 10) ** 3 + (b - 20) ** 3, circles, []


def g07(x, xp):
    a, b, c, d, e, f, g, h, i, j = x
    cost = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    cost += 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45
    limits = [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]
    return cost, limits, []


def g08(x, xp):
    a, b = x
    cost = -(xp.sin(2 * np.pi * a) ** 3) * xp.sin(2 * np.pi * b) / (a**3 * (a + b))
    return cost, [a**2 - b + 1, 1 - a + (b - 4) ** 2], []


def g09(x, xp):
    a, b, c, d, e, f, g = x
    cost = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    limits = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return cost + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g, limits, []


def g10(x, xp):
    a, b, c, d, e, f, g, h = x
    limits = [
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        -a * f + 833.33252 * d + 100 * a - 83333.333,
        -b * g + 1250 * e + b * d - 1250 * d,
        -c * h + 1250000 + c * e - 2500 * e,
    ]
    return a + b + c, limits, []


def g11(x, xp):
    return x[0] ** 2 + (x[1] - 1) ** 2, [], [x[1] - x[0] ** 2]


def g12(x, xp):
    nearest = xp.clip(xp.round(x), 1, 9)  # of the centres of 729 balls
    return xp.sum((x - 5) ** 2) / 100 - 1, [xp.sum((x - nearest) ** 2) - 0.0625], []


def g13(x, xp):
    a, b, c, d, e = x
    return xp.exp(xp.prod(x)), [], [xp.sum(x**2) - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def hs71(x, xp):
    return x[0] * x[3] * xp.sum(x[:3]) + x[2], [25 - xp.prod(x)], [xp.sum(x**2) - 40]


def welded_beam(x, xp):
    weld, length, height, width = x
    load, span, young, shear = 6000.0, 14.0, 30e6, 12e6
    radius = xp.sqrt(length**2 + (weld + height) ** 2) / 2
    inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twisting = (
        load / (2**0.5 * weld * length),
        load * (span + length / 2) * radius / inertia,
    )
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    bar = 0.04811 * height * width * (span + length)
    limits = [
        xp.sqrt(direct**2 + direct * twisting * length / radius + twisting**2) - 13600,
        6 * load * span / (width * height**2) - 30000,
        weld - width,
        0.10471 * weld**2 + bar - 5,
        0.125 - weld,
        4 * load * span**3 / (young * height**3 * width) - 0.25,
        load - buckling * (1 - height / (2 * span) * (young / (4 * shear)) ** 0.5),
    ]
    return 1.10471 * weld**2 * length + bar, limits, []


def pressure_vessel(x, xp):
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    limits = [0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume, length - 240]
    return cost, limits, []


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    function: Callable
    bounds: list
    optimum: float
    solution: list  # as published, to check the formulas
    integrality: list | None = None

    def cost(self, x, xp=np):
        with np.errstate(all="ignore"):
            return self.function(x, xp)[0]

    def constraints(self, xp=np):
        def part(index):
            return np.errstate(all="ignore")(lambda x: self.function(x, xp)[index])

        parts = [(part(1), -np.inf), (part(2), 0)]
        present = self.function(np.array(self.solution, float), np)[1:]
        return [NonlinearConstraint(*p, 0) for p, has in zip(parts, present, strict=True) if has]

    def violation(self, x):
        _, inequalities, equalities = self.function(np.asarray(x, float), np)
        return float(np.max([0, *inequalities, *np.abs(equalities)]))

    def is_solved_by(self, x):
        error = abs(self.cost(np.asarray(x, float)) / self.optimum - 1)
        return bool(error <= 1e-4 and self.violation(x) < 1e-5)


# fmt: off
CASES = {case.function.__name__: case for case in [
    Case(g01, [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)], -15, [1] * 9 + [3, 3, 3, 1]),
    Case(g02, [(0, 10)] * 20, -0.80361910,
         [3.16246061, 3.12833142, 3.09479212, 3.06145059, 3.02792915, 2.99382606, 2.95866871,
          2.92184227, 0.49482511, 0.48835711, 0.48231642, 0.47664475, 0.47129550, 0.46623099,
          0.46142004, 0.45683664, 0.45245876, 0.44826762, 0.44424700, 0.44038285]),
    Case(g03, [(0, 1)] * 10, -1, [0.1**0.5] * 10),
    Case(g04, [(78, 102), (33, 45)] + [(27, 45)] * 3, -30665.53867,
         [78, 33, 29.99525603, 45, 36.77581291]),
    Case(g05, [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2, 5126.4981,
         [679.9453, 1026.067, 0.1188764, -0.3962336]),
    Case(g06, [(13, 100), (0, 100)], -6961.813876, [14.095, 0.84296079]),
    Case(g07, [(-10, 10)] * 10, 24.306209,
         [2.17199634, 2.36368304, 8.77392574, 5.09598444, 0.99065476, 1.43057393, 1.32164415,
          9.82872577, 8.28009159, 8.37592665]),
    Case(g08, [(0, 10)] * 2, -0.09582504, [1.22797135, 4.24537337]),
    Case(g09, [(-10, 10)] * 7, 680.630057,
         [2.33049935, 1.95137237, -0.47754140, 4.36572625, -0.62448696, 1.03813099, 1.59422668]),
    Case(g10, [(100, 1e4)] + [(1e3, 1e4)] * 2 + [(10, 1e3)] * 5, 7049.248021,
         [579.30668502, 1359.97067808, 5109.97065743, 182.01769963, 295.60117370, 217.98230037,
          286.41652593, 395.60117370]),
    Case(g11, [(-1, 1)] * 2, 0.75, [-0.5**0.5, 0.5]),
    Case(g12, [(0, 10)] * 3, -1, [5, 5, 5]),
    Case(g13, [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3, 0.0539498,
         [-1.717143, 1.595709, 1.827247, -0.7636413, -0.763645]),
    Case(hs71, [(1, 5)] * 4, 17.014017, [1, 4.7429996, 3.8211500, 1.3794083]),
    Case(welded_beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852,
         [0.20572964, 3.47048867, 9.03662391, 0.20572964]),
    Case(pressure_vessel, [(1, 99)] * 2 + [(10, 200)] * 2, 6059.714,
         [13, 7, 42.0984455959, 176.6365958424], [True, True, False, False]),
]}
# fmt: on
