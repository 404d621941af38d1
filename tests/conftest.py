import os
import signal
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def pytest_configure():
    # A background job starts with Ctrl-C ignored, and the library would leave it so.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("PISAA_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set PISAA_DATA to the folder of public data sets")
    return folder
