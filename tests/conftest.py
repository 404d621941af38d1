import functools
import gc
import os
import signal
from pathlib import Path

import jax
import pytest

from pisaa_jax.optimize import chains
from pisaa_jax.xla import compiling, support
from tests.helpers import compile_unoptimised

ROOT = Path(__file__).parent.parent
USERS_OPTIONS = compiling.compiler_options


def pytest_addoption(parser):
    parser.addoption(
        "--unoptimised", action="store_true", help="compile without optimising, on CPU"
    )
    parser.addoption(
        "--plain-xla", action="store_true", help="switch off every workaround that is for speed"
    )


def pytest_configure(config):
    # A background job starts with Ctrl-C ignored, and the library would leave it so.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if config.getoption("unoptimised"):  # short runs spend nearly all their time on compiling
        compile_unoptimised()
    if config.getoption("plain_xla"):
        support.is_plain, os.environ["PISAA_PLAIN_XLA"] = True, "1"  # the latter for subprocesses


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("long"):  # the others have the limit in pyproject.toml
            item.add_marker(pytest.mark.timeout(3600))
        if item.get_closest_marker("workaround") and support.is_plain:
            item.add_marker(pytest.mark.skip(reason="the workarounds for speed are off"))


@pytest.fixture(autouse=True)
def room_for_programs():
    """Every compiled kernel takes memory maps, and Linux ends a process at about 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimised(monkeypatch):
    """Compile searches and new programs as users do, even under `--unoptimised`."""
    monkeypatch.setattr(compiling, "compiler_options", USERS_OPTIONS)
    monkeypatch.setattr(chains, "_program", functools.cache(chains._program.__wrapped__))


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("PISAA_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set PISAA_DATA to the folder of public data sets")
    return folder
