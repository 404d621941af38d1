"""Baselines for the image and network moves, as plain loops compiled by Numba."""

import math

import numpy as np

from benchmarks.plain_loop import compiled, uniform


@compiled
def locate(energy, low, spacing, edges):
    return int(min(max(np.ceil((energy - low) / spacing), 0.0), edges))


@compiled
def learn(theta, energies, low, spacing, gain):
    for energy in energies:
        theta[locate(energy, low, spacing, len(theta) - 1)] += gain / len(energies)
    theta -= gain / len(theta)


@compiled
def image_sweeps(observed, a, b, temperature, population, iterations, s):
    """Gibbs sweeps by colour class, with the chances in a table, accepted under a bias."""
    height, width = observed.shape
    x = np.zeros((population, height + 2, width + 2), np.int8)
    x[:, 1:-1, 1:-1] = 2 * observed.astype(np.int8) - 1
    data, new = x[0].copy(), x[0].copy()
    chance = 1 / (1 + np.exp(-(a * np.array([[-1.0], [1.0]]) + b * np.arange(-8, 9)) / temperature))
    energies, theta = np.zeros(population), np.zeros(17)
    for _ in range(iterations):
        for chain in range(population):
            new[:] = x[chain]
            change, order = 0.0, int(uniform(s) * 4)
            for turn in range(4):
                colour = turn ^ order
                for i in range(1 + colour // 2, height + 1, 2):
                    for j in range(1 + colour % 2, width + 1, 2):
                        field = (
                            new[i - 1, j - 1] + new[i - 1, j] + new[i - 1, j + 1] + new[i, j - 1]
                        )
                        field += (
                            new[i, j + 1] + new[i + 1, j - 1] + new[i + 1, j] + new[i + 1, j + 1]
                        )
                        spin = 1 if uniform(s) < chance[(data[i, j] + 1) >> 1, field + 8] else -1
                        change -= (spin - new[i, j]) * (a * data[i, j] + b * field) / 2
                        new[i, j] = spin
            before = theta[locate(energies[chain], -4e4, 2500.0, 16)]
            if (
                math.log(uniform(s))
                < before - theta[locate(energies[chain] + change, -4e4, 2500.0, 16)]
            ):
                x[chain] = new
                energies[chain] += change
        learn(theta, energies, -4e4, 2500.0, 0.003)
    return energies.min()


@compiled
def network_moves(slot, toggled, scores, temperature, population, iterations, s):
    """The paper's three moves, reading the same table of family scores as the library."""
    nodes = len(slot)
    order = np.arange(nodes).repeat(population).reshape(nodes, population).T.copy()
    family = np.zeros((population, nodes), np.int64)
    energies, theta, low = np.zeros(population), np.zeros(17), -800.0
    for t in range(iterations):
        move = t % 3
        for chain in range(population):
            here, parents, place = order[chain], family[chain], 0
            if move == 0:
                place = int(uniform(s) * (nodes - 1))
                a, b = here[place], here[place + 1]
                new_a, new_b = toggled[parents[a], slot[a, b]], toggled[parents[b], slot[b, a]]
                if new_b > parents[b]:
                    new_a, new_b = parents[a], parents[b]
            else:
                i, j = int(uniform(s) * nodes), int(uniform(s) * (nodes - 1))
                j += j >= i
                a = b = here[max(i, j)]
                new_a = new_b = toggled[parents[a], slot[a, here[min(i, j)]]]
                if move == 2:
                    i, j = int(uniform(s) * nodes), int(uniform(s) * (nodes - 1))
                    j += j >= i
                    b = here[max(i, j)]
                    new_b = toggled[new_a if a == b else parents[b], slot[b, here[min(i, j)]]]
            change = scores[b, new_b] - scores[b, parents[b]]
            if a != b:
                change += scores[a, new_a] - scores[a, parents[a]]
            ratio = theta[locate(energies[chain], low, 50.0, 16)] - change / temperature
            ratio -= theta[locate(energies[chain] + change, low, 50.0, 16)]
            if ratio >= 0 or math.log(uniform(s)) < ratio:
                parents[a], parents[b] = new_a, new_b
                energies[chain] += change
                if move == 0:
                    here[place], here[place + 1] = b, a
        learn(theta, energies, low, 50.0, 0.003)
    return energies.min()
