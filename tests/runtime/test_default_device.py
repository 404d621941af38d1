import jax
import numpy as np
import pytest

import pisaa_jax as pj
from tests.helpers import bowl, compile_unoptimised, python, rugged


def calls_on_the_second_device():
    """Arrays that are alive during the run show where it is."""

    def note(_):
        used.update(device for array in jax.live_arrays() for device in array.devices())

    used, second, bounds = set(), jax.devices()[1], [(-5, 5)] * 2
    with jax.default_device(second):
        pj.minimize(rugged, bounds, iterations=50, replicates=4, callback=note)
        pj.minimize(lambda x: np.sum(x**2), bounds, iterations=20, workers=map, callback=note)
        pj.sample(lambda x: -bowl(x), bounds, iterations=100, callback=note)
    assert used == {second}, used


@pytest.mark.slow
def test_a_call_under_default_device_uses_that_one():
    done = python("-m", __name__, JAX_NUM_CPU_DEVICES="2")
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    compile_unoptimised()
    calls_on_the_second_device()
