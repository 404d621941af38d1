"""Apart from the benchmark that uses it, so that a pool can pickle it by name."""

import time

import numpy as np


def ten_milliseconds(x):
    end = time.process_time() + 0.01
    while time.process_time() < end:
        pass
    return float(x @ x)


class Waiting:
    """A function that first waits, as for a remote simulation. Each call adds a byte to `log`."""

    def __init__(self, function, seconds, log):
        self.function, self.seconds, self.log = function, seconds, log

    def __call__(self, x):
        time.sleep(self.seconds)
        with open(self.log, "ab") as file:
            file.write(b".")
        return self.function(x)


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rastrigin(x):
    y = x - 1.3
    return np.sum(y * y + 10 - 10 * np.cos(2 * np.pi * y))


def ackley(x):
    waves = np.exp(np.mean(np.cos(2 * np.pi * x)))
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x * x))) - waves


def banana(x):
    """A log density."""
    return -(x[0] ** 2 + 4 * (x[1] - x[0] ** 2 / 2) ** 2 + np.sum(x[2:] ** 2)) / 2
