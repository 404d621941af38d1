"""Build and call plain_loop.c. Like the Numba loop, it may reorder sums and so use SIMD."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

FLAGS = "-O3", "-march=native", "-ffast-math", "-fPIC"
ARRAY, WORDS = (np.ctypeslib.ndpointer(kind, flags="C") for kind in (np.float64, np.uint64))
INT, REAL = ctypes.c_int, ctypes.c_double


@functools.cache
def library():
    """None where there is no compiler."""
    if (compiler := shutil.which("cc")) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, built, linked = Path(__file__).with_name("plain_loop.c"), "loop.o", "loop.so"
        # Linked apart, or -ffast-math would change how this whole process treats tiny numbers.
        subprocess.run([compiler, *FLAGS, "-c", source, "-o", built], cwd=folder, check=True)
        subprocess.run([compiler, "-shared", built, "-o", linked, "-lm"], cwd=folder, check=True)
        loaded = ctypes.CDLL(str(Path(folder) / linked))
    loaded.energy.argtypes = ARRAY, INT, INT, ARRAY, ARRAY
    loaded.run.argtypes = INT, INT, ARRAY, ARRAY, REAL, REAL, INT, ARRAY, INT, INT, WORDS
    loaded.energy.restype = loaded.run.restype = REAL
    return loaded


def model(data):
    """The monomers and two tables, from `plain_loop`'s data."""
    tables = [np.ascontiguousarray(table, float) for table in data]
    return len(tables[0]) * (len(tables) - 1), tables[0], tables[-1]
