"""Rugged test functions, written as a user would: plain code for NumPy, Numba or JAX.

Each takes the array module first. Minima lie away from the origin and the centre of the box.
"""

from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    function: object  # (xp, x, *args) -> value
    args: tuple
    low: float
    high: float
    dim: int
    best_known: float | None

    @property
    def bounds(self):
        return [(self.low, self.high)] * self.dim


def lennard_jones(xp, x):
    atoms = x.reshape(-1, 3)
    itself = xp.eye(len(atoms))
    squares = xp.sum((atoms[:, None] - atoms[None]) ** 2, axis=-1) + itself
    sixth = (1 - itself) / squares**3
    return 2 * xp.sum(sixth * sixth - sixth)


def schwefel(xp, x):
    return xp.sum(418.9828872724339 - x * xp.sin(xp.sqrt(xp.abs(x))))


def ackley(xp, x, rotation, centre):
    y = rotation @ (x - centre)
    bowl = 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(y * y) + 1e-20))
    return 20 + np.e - bowl - xp.exp(xp.mean(xp.cos(2 * np.pi * y)))


def michalewicz(xp, x):
    return -xp.sum(xp.sin(x) * xp.sin(xp.arange(1, len(x) + 1) * x * x / np.pi) ** 20)


def eggholder(xp, x):
    a, b = x[:-1], x[1:] + 47
    return -xp.sum(b * xp.sin(xp.sqrt(xp.abs(b + a / 2))) + a * xp.sin(xp.sqrt(xp.abs(a - b))))


def step_rastrigin(xp, x, rotation, centre):
    """Piecewise constant, so its gradient is zero."""
    y = xp.round(4 * (rotation @ (x - centre))) / 4
    return xp.sum(y * y + 10 - 10 * xp.cos(2 * np.pi * y))


def lunacek(xp, x, rotation, signs):
    """Two funnels; the wider one is the wrong one."""
    dim, near = len(x), signs * x - 2.5
    width = 1 - 1 / (2 * np.sqrt(dim + 20) - 8.2)
    far = signs * x + np.sqrt((2.5**2 - 1) / width)
    funnel = xp.minimum(xp.sum(near * near), dim + width * xp.sum(far * far))
    return funnel + 10 * xp.sum(1 - xp.cos(2 * np.pi * (rotation @ near)))


def spin_glass(xp, x, couplings, phases):
    """Planar spins on a 7 x 7 torus, with random couplings and twists."""
    spins = x.reshape(7, 7)
    twists = xp.stack([spins - xp.roll(spins, 1, 0), spins - xp.roll(spins, 1, 1)]) - phases
    return -xp.sum(couplings * xp.cos(twists))


def angle_glass(xp, x, couplings):
    """Planar spins that all act on each other."""
    cosines, sines = xp.cos(x), xp.sin(x)
    return -(cosines @ couplings @ cosines + sines @ couplings @ sines)


def field_glass(xp, x, couplings, fields, phases, periods):
    """The same in random fields. `periods` counts the couplings' and the fields' in one turn."""
    return angle_glass(xp, periods[0] * x, couplings) - fields @ xp.cos(periods[1] * x - phases)


def _field_glass(periods):
    generator = np.random.default_rng(periods)
    couplings, fields = np.triu(generator.normal(size=(60, 60)), 1), 3 * generator.random(60)
    args = couplings, fields, generator.uniform(0, 2 * np.pi, 60), np.array(periods, float)
    return Case(field_glass, args, -np.pi, np.pi, 60, None)


def peptide(xp, x, attraction):
    """Bošković and Brest's 3-D model, with an attraction for each pair that is not bonded."""
    n = (len(x) + 5) // 2
    i, j = np.triu_indices(n, 2)
    a, b = x[: n - 2], xp.concatenate([xp.zeros(1), x[n - 2 :]])
    bonds = xp.stack([xp.cos(a) * xp.cos(b), xp.sin(a) * xp.cos(b), xp.sin(b)], 1)
    points = xp.cumsum(xp.concatenate([xp.array([[0.0, 0, 0], [0, 1, 0]]), bonds]), 0)
    sixth = 1 / xp.sum((points[i] - points[j]) ** 2, 1) ** 3
    return xp.sum(1 - xp.cos(a)) / 4 + 4 * xp.sum(sixth * (sixth - attraction))


def peptide_case(sequence, best_known):
    is_a, (i, j) = np.array(list(sequence)) == "A", np.triu_indices(len(sequence), 2)
    attraction = np.select([is_a[i] & is_a[j], is_a[i] | is_a[j]], [1.0, -0.5], 0.5)
    return Case(peptide, (attraction,), -np.pi, np.pi, 2 * len(sequence) - 5, best_known)


def sine_fit(xp, x, times, data):
    """Least squares for the amplitudes, frequencies and phases of four sines."""
    amplitude, frequency, phase = x.reshape(3, 4, 1)
    model = xp.sum(2 * amplitude * xp.sin(120 * frequency * times + 2 * np.pi * phase), axis=0)
    return xp.mean((model - data) ** 2)


def weierstrass(xp, x, rotation, centre):
    """Rugged at every scale."""
    y, k = rotation @ (x - centre), np.arange(8.0)[:, None]
    return xp.sum(0.5**k * (1 - xp.cos(2 * np.pi * 3.0**k * y)))


def _rotation(dim, seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]


def _placed(dim, reach, seed):
    return _rotation(dim, seed), np.random.default_rng(seed + 100).uniform(-reach, reach, dim)


def _held_out():
    generator = np.random.default_rng(7)
    signs = generator.choice([-1.0, 1.0], 20)
    glass = generator.uniform(0.5, 1.5, (2, 7, 7)), generator.uniform(0, 2 * np.pi, (2, 7, 7))
    times, truth = np.sort(generator.random(100)), generator.uniform(0.1, 0.9, (3, 4, 1))
    data = np.sum(2 * truth[0] * np.sin(120 * truth[1] * times + 2 * np.pi * truth[2]), axis=0)
    couplings = np.triu(generator.normal(size=(60, 60)), 1)
    return {
        "glass of angles 60": Case(angle_glass, (couplings,), -np.pi, np.pi, 60, None),
        **{f"glass {a}:{b}": _field_glass((a, b)) for a, b in ((1, 3), (2, 1), (3, 2))},
        "Lunacek 20": Case(lunacek, (_rotation(20, 3), signs), -5, 5, 20, 0),
        "spin glass 49": Case(spin_glass, glass, 0, 4 * np.pi, 49, None),
        "sine fit 12": Case(sine_fit, (times, data), 0, 1, 12, 0),
        "Weierstrass 10": Case(weierstrass, _placed(10, 0.4, 4), -0.5, 0.5, 10, 0),
    }


TUNING = {
    "Lennard-Jones 38": Case(lennard_jones, (), -2.5, 2.5, 114, -173.928427),
    "Schwefel 30": Case(schwefel, (), -500, 500, 30, 0),
    "Ackley 30": Case(ackley, _placed(30, 25, 1), -32.768, 32.768, 30, 0),
    "Michalewicz 30": Case(michalewicz, (), 0, np.pi, 30, None),
    "eggholder 10": Case(eggholder, (), -512, 512, 10, None),
    "step Rastrigin 10": Case(step_rastrigin, _placed(10, 4, 2), -5.12, 5.12, 10, 0),
}
# Not run while the defaults were being chosen.
HELD_OUT = _held_out()
