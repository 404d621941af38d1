"""Graphs, spin glasses and assignment problems."""

import json

import numpy as np
import scipy.sparse

from benchmarks import common


def lattice(side, dimensions, generator=None):
    """The upper triangle of a periodic lattice's couplings: Gaussian, or with no generator 1."""
    sites = np.arange(side**dimensions).reshape((side,) * dimensions)
    one = np.tile(sites.ravel(), dimensions)
    other = np.concatenate([np.roll(sites, 1, axis).ravel() for axis in range(dimensions)])
    values = generator.normal(size=len(one)) if generator else np.ones(len(one))
    places = np.minimum(one, other), np.maximum(one, other)
    return scipy.sparse.csr_array((values, places), (sites.size,) * 2)


def dense_glass(size, generator):
    return scipy.sparse.csr_array(np.triu(generator.normal(size=(size, size)), 1) / size**0.5)


def best_known(kind, name):
    return json.loads((common.DATA / "reference.json").read_text())[kind][name]


def kaufman(side, temperature):
    """The log of the mean of `exp(-E / T)` over the states of a periodic square ferromagnet."""
    coupling, k = 1 / temperature, np.arange(2 * side)
    gammas = np.arccosh(np.cosh(2 * coupling) / np.tanh(2 * coupling) - np.cos(np.pi * k / side))
    gammas[0] = 2 * coupling + np.log(np.tanh(coupling))
    halves = side * gammas.reshape(side, 2).T / 2
    sizes, falls = np.abs(halves).sum(1), np.exp(-2 * np.abs(halves))
    terms = np.prod(1 + falls, 1) + np.prod(np.sign(halves) * (1 - falls), 1)
    total = sizes.max() + np.log(terms @ np.exp(sizes - sizes.max()))
    return side**2 * (np.log(2 * np.sinh(2 * coupling)) / 2 - np.log(2)) - np.log(2) + total
