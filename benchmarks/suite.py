"""The problems of the comparisons, by name."""

import functools
import json

import jax.numpy as jnp

import pisaa_jax as pj
from benchmarks import common, functions

PROTEINS = {f"AB {dim}-D {n}": (n, dim) for dim in (2, 3) for n in (13, 21, 34, 55, 89)}
NAMES = [*PROTEINS, "Rastrigin 30", *functions.TUNING, *functions.HELD_OUT]


@functools.cache
def reference():
    path = common.DATA / "reference.json"
    return json.loads(path.read_text()) if path.exists() else {"folds": {}, "peptides": {}}


def _case(name):
    peptides = reference()["peptides"]
    if name in peptides:
        return functions.peptide_case(**peptides[name])
    return (functions.TUNING | functions.HELD_OUT)[name]


def best_known(name):
    if name in PROTEINS:
        n, dim = PROTEINS[name]
        return reference()["folds"].get(f"2d-stillinger-{n}" if dim == 2 else f"3d-irback-{n}")
    return 0.0 if name == "Rastrigin 30" else _case(name).best_known


def problem(name):
    if name in PROTEINS:
        return pj.problems.ab_protein(*PROTEINS[name])
    if name == "Rastrigin 30":
        return pj.problems.rastrigin(30, shift=True)
    case = _case(name)
    box = pj.Box([case.low] * case.dim, case.high)
    return pj.Problem(functools.partial(case.function, jnp), box, case.args)
