"""The baseline: PISAA with the paper's six moves as a plain loop, compiled by Numba.

It is written as a careful user would: float64, `fastmath`, no allocation in the loop, an inlined
xoshiro256+ generator, the subregion by arithmetic, and one replicate per call with the GIL
released. It skips the energy of a proposal that leaves the box.
"""

import math

import numba
import numpy as np

compiled = numba.njit(fastmath=True, nogil=True, error_model="numpy")
U64 = np.uint64


@compiled
def uniform(s):
    result, t = s[0] + s[3], s[1] << U64(17)
    s[2] ^= s[0]
    s[3] ^= s[1]
    s[1] ^= s[2]
    s[0] ^= s[3]
    s[2] ^= t
    s[3] = (s[3] << U64(45)) | (s[3] >> U64(19))
    return (np.int64(result >> U64(11)) + 0.5) * 2.0**-53


def seeded(seed):
    """A xoshiro state for uniforms, and NumPy's generator for its ziggurat normals."""
    generator = np.random.Generator(np.random.SFC64(seed))
    return generator.integers(1, 2**63, 4).astype(U64), generator


@compiled
def rastrigin(x, data, work):
    (rotation,) = data
    total = 0.0
    for i in range(len(x)):
        y = 0.0
        for j in range(len(x)):
            y += rotation[i, j] * x[j]
        total += y * y + 10 - 10 * math.cos(2 * math.pi * y)
    return total


@compiled
def protein(x, data, work):
    """Stillinger's model in the plane, or Irbäck's in space when `x` has polar angles too."""
    repulsion, attraction = data
    n = len(repulsion)
    in_space = len(x) > n - 2
    px, py, pz = work[0], work[1], work[2]
    px[1] = 1.0
    total = 0.0
    ux, uy, uz, vx, vy, vz = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(n - 2):
        bx, by, bz = math.cos(x[i]), math.sin(x[i]), 0.0
        if in_space and i > 0:
            sine, bz = math.sin(x[n - 3 + i]), math.cos(x[n - 3 + i])
            bx, by = bx * sine, by * sine
        bend = bx * ux + by * uy + bz * uz
        total += bend - (bx * vx + by * vy + bz * vz) / 2 if in_space else (1 - bend) / 4
        vx, vy, vz, ux, uy, uz = ux, uy, uz, bx, by, bz
        px[i + 2], py[i + 2], pz[i + 2] = px[i + 1] + bx, py[i + 1] + by, pz[i + 1] + bz
    for i in range(2, n):
        for j in range(i - 1):
            square = (px[i] - px[j]) ** 2 + (py[i] - py[j]) ** 2
            if in_space:
                square += (pz[i] - pz[j]) ** 2
            sixth = 1 / (square * square * square)
            total += sixth * (repulsion[i, j] * sixth - attraction[i, j])
    return total


@compiled
def run(energy, data, size, low, high, periodic, grid, population, iterations, s, generator):
    """One replicate; returns its best energy. `grid` is (low, high, edges)."""
    width, edges = high - low, int(grid[2])
    spacing = (grid[1] - grid[0]) / (edges - 1)
    work, y, z = np.zeros((3, size + 2)), np.empty(size), np.empty(size)
    x = low + width * generator.random((population, size))
    u = np.array([energy(x[i], data, work) for i in range(population)])
    desired = np.exp(-0.1 * np.arange(edges + 1))
    desired /= desired.sum()
    theta, seen, steps = np.zeros(edges + 1), np.zeros(edges + 1), np.full(6, 0.1 * width)
    best, best_x, half = u.min(), x[u.argmin()].copy(), population // 2

    def locate(value):
        return int(min(max(np.ceil((value - grid[0]) / spacing), 0.0), edges))

    def log_ratio(old, new, temperature):
        seen[locate(new)] = 1.0
        return (old - new) / temperature + theta[locate(old)] - theta[locate(new)]

    for t in range(1, iterations + 1):
        temperature, move, accepted = 1 / math.sqrt(t) + 0.01, t % 6, 0
        shift = int(uniform(s) * half)
        for i in range(half if move == 3 else population):
            correction, step = 0.0, steps[move]
            mate = int(uniform(s) * half) + (half if i < half else 0) if move > 3 else 0
            if move == 0:
                for k in range(size):
                    y[k] = x[i, k] + step * generator.standard_normal()
            elif move == 1:
                norm = 0.0
                for k in range(size):
                    z[k] = generator.standard_normal()
                    norm += z[k] * z[k]
                length = step * generator.standard_normal() / math.sqrt(norm)
                for k in range(size):
                    y[k] = x[i, k] + length * z[k]
            elif move == 2:
                for k in range(size):
                    y[k] = x[i, k]
                y[int(uniform(s) * size)] += step * generator.standard_normal()
            elif move == 3:
                mate = half + (i + shift) % half
                first, second = int(uniform(s) * (size - 1)), int(uniform(s) * (size - 1))
                for k in range(size):
                    swap = (k > first) != (k > second)
                    y[k], z[k] = (x[mate, k], x[i, k]) if swap else (x[i, k], x[mate, k])
            elif move == 4:
                norm = 1e-300
                for k in range(size):
                    z[k] = x[i, k] - x[mate, k]
                    norm += z[k] * z[k]
                stretch = step * generator.standard_normal() / math.sqrt(norm)
                correction = (size - 1) * math.log(abs(1 + stretch))
                for k in range(size):
                    y[k] = x[i, k] + stretch * z[k]
            else:
                multiple = 2 * uniform(s) - 1
                for k in range(size):
                    y[k] = x[i, k] + multiple * x[mate, k]

            outside = False
            for k in range(size):
                if periodic:
                    y[k] -= width * np.floor((y[k] - low) / width)
                else:
                    outside |= (y[k] < low) | (y[k] > high)
            if outside:
                continue
            new, other = energy(y, data, work), 0.0
            correction += log_ratio(u[i], new, temperature)
            if new < best:
                best, best_x[:] = new, y
            if move == 3:
                other = energy(z, data, work)
                correction += log_ratio(u[mate], other, temperature)
                if other < best:
                    best, best_x[:] = other, z
            if correction >= 0 or math.log(uniform(s)) < correction:
                accepted += 1
                u[i] = new
                for k in range(size):
                    x[i, k] = y[k]
                if move == 3:
                    u[mate] = other
                    for k in range(size):
                        x[mate, k] = z[k]

        nudge = 0.5 * (100 / max(t, 100)) ** 0.6 * (accepted / population - 0.234)
        steps[move] = min(steps[move] * math.exp(nudge), width)
        gain, norm = (1000 / max(t, 1000)) ** 0.55, 0.0
        for i in range(population):
            theta[locate(u[i])] += gain / population
        for j in range(edges + 1):
            theta[j] -= gain * desired[j] * seen[j]
            norm += theta[j] * theta[j]
        if norm > 1e36:
            theta[:] = 0.0
    return best
