"""Apart from the benchmark that uses it, so that a pool can pickle it by name."""

import time


def ten_milliseconds(x):
    end = time.process_time() + 0.01
    while time.process_time() < end:
        pass
    return float(x @ x)
