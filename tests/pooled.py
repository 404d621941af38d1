"""Objectives for worker processes, which import this module and so need not load JAX."""

import os
import signal

import numpy as np


def sphere(x):
    return float(np.sum((x - 0.3) ** 2))


def fails_above(x):
    if x[0] > 2:
        raise KeyError("too far")
    return sphere(x)


class Model:
    """Counts its copies. Each call adds a byte to `log`, and one of them kills its process."""

    def __init__(self, log=None, dies_at=None):
        self.log, self.dies_at, self.copies = log, dies_at, 0

    def __reduce__(self):
        self.copies += 1
        return Model, (self.log, self.dies_at)

    def __call__(self, x):
        if self.log is not None:
            with open(self.log, "ab", buffering=0) as file:
                file.write(b".")
                if file.tell() == self.dies_at:
                    os.kill(os.getpid(), signal.SIGKILL)
        return sphere(x)
