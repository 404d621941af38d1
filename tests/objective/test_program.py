"""A function is read afresh for each run, and compiled again only if its program differs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from tests.helpers import bowl
from tests.objective.reading import read, searched

SCRIPT = """
number, array, table = 1.0, np.ones(3), {"a": [1, 2]}

@dataclasses.dataclass(slots=True)
class Model:
    rate: float = 1.0
    @property
    def seen(self):
        return number
    @staticmethod
    def looked_up():
        return table["a"][0]
    def loss(self, x):
        return jnp.sum(x * array) * self.rate * self.seen * self.looked_up()

model = Model()
"""


def structure(objective):
    return jax.tree.structure(objective.problem)


@pytest.mark.parametrize("as_problem", [False, True])
@pytest.mark.parametrize(
    ("change", "value", "recompiles"),
    [
        ("model.rate = 2.0", 6, True),
        ("number = 3.0", 9, True),
        ("table['a'][0] = 5", 15, True),
        ("array[1] = 5", 7, False),
        ("array = np.full(3, 4.0)", 12, False),
        ("table['b'] = 5", 3, False),
    ],
)
def test_changes_are_seen(change, value, recompiles, as_problem):
    names = {"np": np, "jnp": jnp, "dataclasses": dataclasses}
    exec(SCRIPT, names)
    box, loss = pj.Box([0], [1]), names["model"].loss
    given = (pj.Problem(loss, box),) if as_problem else (loss, box)
    before = read(*given)
    assert searched(before, [1]) == 3
    exec(change, names)
    after = read(*given)
    assert searched(after, [1]) == value
    assert (structure(before) != structure(after)) == recompiles


def test_new_args_and_new_lambdas_share_a_program():
    def objective(centre, index):
        return read(lambda x, c, i: jax.nn.relu(bowl(x, c) + x[i]), [(0, 1)] * 2, (centre, index))

    assert structure(objective(0.1, 0)) == structure(objective(0.2, 1))


def test_callbacks_of_different_functions_are_kept_apart():
    def scaled(factor):
        def loss(x):
            shape = jax.ShapeDtypeStruct((), x.dtype)
            return jax.pure_callback(lambda x: factor * x[0], shape, x, vmap_method="sequential")

        return read(loss, [(0, 1)], most_checks=0)

    assert [searched(scaled(factor), [1]) for factor in (2, 3)] == [2, 3]


def test_a_discrete_problem_sees_new_couplings():
    couplings = np.ones(2)
    space = pj.Discrete(lambda random: jnp.ones(2, jnp.int8))
    problem = pj.Problem(lambda x: jnp.sum(x * couplings), space)
    first = read(problem)
    assert structure(first) == structure(read(problem))
    couplings = np.full(2, 3.0)
    second = read(problem)
    assert structure(first) != structure(second) and second.plain(np.ones(2, np.int8)) == 6


def test_a_problem_shows_its_args_inside_and_outside_a_trace():
    def energy(x, centre, name):
        return bowl(x, centre) * len(name)

    problem = pj.Problem(energy, pj.Box([0], [1]), args=(2.0, "ab"))
    assert problem.args == (2.0, "ab")
    assert jax.jit(lambda problem: problem.args[0] * len(problem.args[1]))(problem) == 4
    assert pj.Problem(problem.energy, problem.space, problem.args).energy(jnp.zeros(1)) == 8
    assert dataclasses.replace(problem, args=(1.0, "abc")).energy(jnp.zeros(1)) == 3


@pytest.mark.parametrize("workers", [None, map])
def test_the_problem_for_a_users_moves_has_the_args_and_the_same_energy(workers):
    data = np.ma.masked_equal([1.0, 9.0], 9) if workers else np.array([1.0])
    objective = read(
        lambda x, c, d: ((x - c) ** 2).sum() * d.sum(), [(0, 1)], (2.0, data), workers=workers
    )
    problem = objective.problem_with_args()
    assert jax.jit(lambda problem: problem.args[0] + problem.args[1].sum())(problem) == 3
    with jax.enable_x64(objective.x64):
        assert workers or problem.evaluate(np.zeros(1)) == 4
