"""Compiled programs that call Python."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pisaa_jax.objective.calls import WithArgs
from pisaa_jax.objective.host import Host
from pisaa_jax.objective.parameters import Layout
from pisaa_jax.xla.vectorising import map_lanes

POINTS = np.arange(24.0).reshape(2, 4, 3) + 1e-12


def host_of(function, vectorized=False, **keywords):
    return Host(WithArgs(function, ()), Layout(), 1.0, vectorized, None, None, False, **keywords)


@jax.jit
def rows(energy, points):
    return jax.vmap(energy)(points)


@jax.jit
def count_up(energy, matrix):
    def step(i, carry):
        total, matrix = carry
        # A product this large is finished by one of XLA's own threads.
        matrix = jnp.tanh(matrix @ matrix + energy(total[None]))
        return total + 1 + 0 * matrix[0, 0], matrix

    return lax.fori_loop(0, 20, step, (jnp.zeros(()), matrix))[0]


@pytest.mark.parametrize("shape", [(), (3,)])
def test_nested_maps_make_one_visit(shape):
    batches = []

    def function(points):
        batches.append(len(points))
        return points if shape else points.sum(1)

    host = host_of(function, vectorized=True, shape=shape, energies_of=lambda v: v.sum(1))
    nested = jax.jit(lambda energy, x: jax.vmap(map_lanes(energy, fill=True))(x.swapaxes(1, 2)))
    values = host.run(lambda: nested(host.energy, POINTS))
    np.testing.assert_array_equal(values, POINTS.swapaxes(1, 2) if shape else POINTS.sum(2))
    assert batches == [8] == [host.evaluations]
    np.testing.assert_array_equal(host.best_x, POINTS[0, 0])


@pytest.mark.parametrize("size", [2, 400])
def test_each_point_is_asked_once_as_the_caller_would(size):
    calls = []

    def function(x):
        assert threading.current_thread() is threading.main_thread()
        assert np.exp(x[0] - 740) > 0  # subnormal
        assert jnp.asarray(x).dtype == np.float32
        calls.append(x[0])
        return float(jnp.sin(jnp.asarray(x))[0])

    host = host_of(function)
    assert host.run(lambda: count_up(host.energy, np.eye(size))).item() == 20
    assert calls == list(range(20))


@pytest.mark.parametrize("error", [KeyError("mine"), KeyboardInterrupt()])
def test_an_error_ends_the_program_and_leaves_the_host_usable(error):
    def function(x):
        if x[0] == 3:
            raise error
        return 0.0

    host = host_of(function)
    with pytest.raises(type(error)) as caught:
        host.run(lambda: count_up(host.energy, np.eye(2)))
    assert caught.value is error and host.evaluations == 3
    assert host.run(lambda: rows(host.energy, POINTS[0])).tolist() == [0] * 4


def test_hosts_share_a_compilation_and_skip_rows_of_nan():
    points = np.where([[0], [1], [0], [1]], np.nan, POINTS[0])
    program = jax.jit(lambda energy, x: traces.append(1) or jax.vmap(energy)(x))
    traces = []
    for function in (np.min, np.max):
        host = host_of(function)
        values = host.run(lambda host=host: program(host.energy, points))
        np.testing.assert_array_equal(values, function(points, 1))
        assert host.evaluations == 2
    assert traces == [1]


def test_two_evaluations_of_one_point_are_both_made():
    host = host_of(lambda x, values=iter([1.0, 2.0]): next(values))  # noqa: B008
    twice = jax.jit(lambda energy, x: energy(x) + energy(x))
    assert host.run(lambda: twice(host.energy, np.zeros(1))).item() == 3


@pytest.mark.parametrize(
    ("function", "vectorized"),
    [
        (lambda x: np.ma.masked if x[0] < 1 else x[0], False),
        (lambda x: np.ma.masked_less(x[:1], 1), False),
        (lambda x: np.ma.masked_less(x[:, 0], 1), True),
        (lambda x: list(np.ma.masked_less(x[:, 0], 1)), True),
    ],
)
def test_masked_values_are_nan(function, vectorized):
    host = host_of(function, vectorized)
    np.testing.assert_allclose(host.evaluate(POINTS[0]), [np.nan, 3, 6, 9])
    assert host.best_energy == POINTS[0, 1, 0]


def test_a_vector_that_changes_length_is_refused():
    host = host_of(lambda x: x[x > 1], shape=(3,))
    with pytest.raises(ValueError, match=r"3 real numbers at every point.*\(2,\)"):
        host.evaluate(POINTS[0])
