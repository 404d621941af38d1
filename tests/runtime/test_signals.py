"""SIGTERM is never lost. Each case has a process of its own, which it may end."""

import ctypes
import faulthandler
import multiprocessing
import os
import signal
import socket
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.files.checkpoints import read_checkpoint
from tests.helpers import compile_unoptimised, python

pytestmark = pytest.mark.slow
SQUARE = [(-1, 1)] * 2


def run(case, *arguments):
    return python("-m", __name__, case.__name__, *arguments)


def fit(at_the_200th=bool, **keywords):
    calls = []

    def objective(x):
        calls.append(x)
        if len(calls) == 200:
            at_the_200th()
        return np.sum(np.abs(x - 0.3) + np.sin(30 * x) ** 2)

    return pj.minimize(objective, SQUARE, workers=map, **{"max_evaluations": 400} | keywords)


def terminate():
    signal.raise_signal(signal.SIGTERM)


def loop_of_fits():
    for _ in range(3):
        result = fit(terminate)
        print(result.message, result.success, result.nfev < 400, result.fun < 2)


def test_a_loop_gets_its_best_point_and_then_ends():
    done = run(loop_of_fits)
    assert done.returncode == -signal.SIGTERM, done.stderr
    assert done.stdout.count("\n") == 1 and "SIGTERM" in done.stdout
    assert done.stdout.endswith("False True True\n")


def signal_before_the_search():
    def needs_float64(x):
        if not sent:
            sent.append(terminate())
        return 1e9 + jnp.sum((x - 0.3) ** 2)

    sent = []
    print(np.isfinite(pj.minimize(needs_float64, SQUARE, max_time=300).fun))
    pj.sample(lambda x: -jnp.sum(x**2), SQUARE)


def test_a_signal_while_the_function_is_read_still_gives_a_point():
    done = run(signal_before_the_search)
    assert (done.returncode, done.stdout) == (-signal.SIGTERM, "True\n"), done.stderr


def signal_between_two_precisions():
    def offset(x):
        # The search is compiled, so a plain call after it began is the check of its answer.
        if began and not sent and isinstance(x, np.ndarray):
            sent.append(terminate())
        return 1e4 + 100 * jnp.sum((x - 0.3) ** 2)

    began, sent = [], []
    result = pj.minimize(offset, SQUARE, callback=began.append, max_evaluations=5000)
    print(bool(sent), np.allclose(result.x, 0.3, atol=0.02))
    fit()


def test_a_call_that_moves_to_float64_is_one_call():
    done = run(signal_between_two_precisions)
    assert (done.returncode, done.stdout) == (-signal.SIGTERM, "True True\n"), done.stderr


def endless_fit(path, has_checkpoint):
    compile_unoptimised()
    checkpoint = f"{path}.npz" if has_checkpoint else None
    fit(lambda: open(path, "w").close(), max_evaluations=10**9, checkpoint=checkpoint)


@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_leaving_a_pool_ends_its_worker(has_checkpoint, tmp_path):
    flag, others = tmp_path / "running", set(multiprocessing.active_children())
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        (worker,) = set(multiprocessing.active_children()) - others
        job = pool.apply_async(endless_fit, (flag, has_checkpoint))
        while not (flag.exists() or job.ready()):
            time.sleep(0.05)
    assert worker.exitcode == -signal.SIGTERM and not job.ready()
    if has_checkpoint:  # the last periodic save was at the very start
        assert read_checkpoint(f"{flag}.npz")[0]["evaluations"] > 100


def forked_during_a_call():
    def fork():
        if (child := os.fork()) == 0:
            terminate()
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))

    assert fit(fork).success


def test_a_child_forked_during_a_call_has_no_handler_of_ours():
    done = run(forked_during_a_call)
    assert (done.returncode, done.stdout) == (0, f"{-signal.SIGTERM}\n"), done.stderr


def handlers_of_others():
    seen = []
    signal.signal(signal.SIGTERM, lambda *_: seen.append(1))
    assert fit(terminate).success and fit(terminate).success and seen == [1, 1]
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGINT, signal.SIGTERM):  # from C, before a call and during one
        faulthandler.register(number)
        assert fit(lambda number=number: signal.raise_signal(number)).success
        signal.raise_signal(number)
        faulthandler.unregister(number)
    fit(lambda: faulthandler.register(signal.SIGTERM))
    terminate()


def after_distributed_initialize():
    ctypes.pythonapi.PyOS_getsig.restype = ctypes.c_void_p
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    jax.distributed.initialize(address, 1, 0, coordinator_bind_address=address)
    jaxs_own = ctypes.pythonapi.PyOS_getsig(int(signal.SIGTERM))
    assert fit().success
    assert jaxs_own and ctypes.pythonapi.PyOS_getsig(int(signal.SIGTERM)) == jaxs_own


@pytest.mark.parametrize("case", [handlers_of_others, after_distributed_initialize])
def test_handlers_that_we_did_not_install_stay_in_charge(case):
    done = run(case)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    compile_unoptimised()
    globals()[sys.argv[1]]()
