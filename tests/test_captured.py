"""A function is compiled again when, and only when, a value that it reads has changed."""

import functools
import types

import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import pisaa_jax as pj
from pisaa_jax.core.pytree import close
from pisaa_jax.intake.captured import edition

SCRIPT = """
number, array, unrelated = 1.0, np.zeros(3), 0
table, options, frame = {"a": [1, 2]}, types.SimpleNamespace(a=1), pandas.DataFrame({"a": [1.0]})
long = [0.5] * 30_000
on_device, missing, calls = jnp.zeros(3), float("nan"), []

def helper():
    return sum(number for _ in range(1))

class Model:
    rate = 1
    def __init__(self):
        self.data, self.calls = np.zeros(2), 0
    def loss(self):
        self.calls += 1
        calls.append(1)
        return helper(), long, array, table, options, frame, on_device, missing, config.a, self.data

model = Model()
"""


def edition_of(function):
    with edition(close(function)) as name:
        function()
    return name


@pytest.mark.parametrize(
    ("change", "matters"),
    [
        ("number = 2.0", True),
        ("array[1] = 5", True),
        ("table['a'][0] = 5", True),
        ("table['b'] = 5", True),
        ("long[-1] = 5", True),
        ("options.a = 2", True),
        ("config.a = 2", True),
        ("frame.loc[0, 'a'] = 2", True),
        ("on_device = jnp.ones(3)", True),
        ("model.data = np.ones(2)", True),
        ("Model.rate = 2", True),
        ("def helper(): return 2", True),
        ("unrelated = 1; config.b = 1", False),
        ("array = np.zeros(3); missing = float('nan')", False),
        ("calls.clear(); model.calls = 0", False),
        ("model.loss()", False),
    ],
)
def test_what_counts_as_a_change(change, matters):
    names = {"np": np, "jnp": jnp, "pandas": pandas, "types": types, "__name__": "script"}
    names["config"] = types.ModuleType("config")
    exec("config.a = 1" + SCRIPT, names)
    partial = functools.partial(names["model"].loss)
    before = edition_of(names["model"].loss), edition_of(partial)
    exec(change, names)
    after = edition_of(names["model"].loss), edition_of(partial)
    assert [old != new for old, new in zip(before, after, strict=True)] == [matters] * 2


def test_new_data_in_a_closure_gives_a_new_answer():
    def loss(x):
        return jnp.sum((x - centre) ** 2)

    keywords = {"moves": [pj.moves.metropolis()], "iterations": 300, "polish": False}
    for centre in (0.25, 0.75):
        assert pj.minimize(loss, [(0, 1)], **keywords).x == pytest.approx(centre, abs=0.01)
