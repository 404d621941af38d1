"""A state packed into a checkpoint's members, and read by this release and by a later one."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pisaa_jax.runtime.codec import Codec


class Point(NamedTuple):
    x: np.ndarray
    energy: float


@dataclasses.dataclass
class State:
    points: tuple
    generator: np.random.Generator
    counts: dict


POINT = Point(np.arange(6, dtype="f4").reshape(2, 3).T, np.inf)
PACKED = Codec(1, {"state": State, "point": Point}).pack(
    State((POINT,), np.random.default_rng(5), {"steps": np.int32(3), "name": None})
)


def test_a_state_comes_back_whole_wherever_its_classes_have_moved():
    class Moved(NamedTuple):
        x: np.ndarray
        energy: float

    state = Codec(1, {"state": State, "point": Moved}).unpack(PACKED)
    np.testing.assert_array_equal(state.points[0].x, POINT.x, strict=True)
    assert state.points[0].energy == np.inf and state.counts == {"steps": 3, "name": None}
    assert state.generator.random() == np.random.default_rng(5).random()


def test_a_later_layout_takes_the_fields_that_it_can():
    class Grown(NamedTuple):
        x: np.ndarray
        energy: float
        hits: int = 1

    later = Codec(1, {"state": State, "point": Grown})
    assert later.unpack(PACKED) is None and later.unpack_field(PACKED, "gone") is None
    assert later.unpack_field(PACKED, "points")[0][1:] == (np.inf, 1)
    assert Codec(2, {"state": State, "point": Point}).unpack(PACKED) is None
