"""The problems of the comparisons, by name."""

import functools

import jax.numpy as jnp

import pisaa_jax as pj
from benchmarks.functions import HELD_OUT, TUNING

PROTEINS = {f"AB {dim}-D {n}": (n, dim) for dim in (2, 3) for n in (13, 21, 34, 55)}
NAMES = [*PROTEINS, "Rastrigin 30", *TUNING, *HELD_OUT]


def problem(name):
    if name in PROTEINS:
        return pj.problems.ab_protein(*PROTEINS[name])
    if name == "Rastrigin 30":
        return pj.problems.rastrigin(30, shift=True)
    case = (TUNING | HELD_OUT)[name]
    box = pj.Box([case.low] * case.dim, case.high)
    return pj.Problem(functools.partial(case.function, jnp), box, case.args)
