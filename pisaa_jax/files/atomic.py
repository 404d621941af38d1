"""Write a file whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` if the block ends without an error.

    Links are followed and an existing file keeps its permissions. Devices and pipes, such as
    /dev/stdout, are written to directly.
    """
    target = Path(os.path.realpath(path))
    # Not built from the target's name, which may already be as long as names can be.
    temporary = target.parent / f".pisaa-{secrets.token_hex(8)}.tmp"
    try:
        if _is_stream(path):
            with open(path, "ab") as file:
                yield file
        else:
            with _staged(temporary, target) as file:
                yield file
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(temporary), str(target)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def write_text(path: FilePath, text: str) -> None:
    """Write `text` atomically as UTF-8, with its line ends as they are."""
    with replacing(path) as file:
        file.write(text.encode())


def check_writable(path: FilePath) -> None:
    """Raise ValueError if `replacing(path)` would fail, so that a long run is not lost."""
    name = os.fspath(path)
    folder = os.path.dirname(os.path.realpath(name))
    try:
        os.stat(name)
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        raise ValueError(f"cannot write {name}: {error.strerror}") from None

    if not name:
        raise ValueError("cannot write a file with an empty name")
    if os.path.isdir(name) or name.endswith(("/", os.sep)):
        raise ValueError(f"cannot write {name}: it is a directory; give a file name")
    if os.path.exists(name) and not os.access(name, os.W_OK):
        raise ValueError(f"cannot write {name}: no permission to change it")
    if _is_stream(name):
        return
    if not os.path.isdir(folder):
        raise ValueError(f"cannot write {name}: the folder {folder} does not exist")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise ValueError(f"cannot write {name}: no permission to create files in {folder}")


def _is_stream(path: FilePath) -> bool:
    # Redirected by the shell, /dev/stdout is a link to a regular file that must stay in place.
    name = os.path.abspath(path)
    if name in ("/dev/stdout", "/dev/stderr") or name.startswith(("/dev/fd/", "/proc/self/fd/")):
        return True
    return os.path.exists(path) and not os.path.isfile(path)


@contextmanager
def _staged(temporary: Path, target: Path) -> Iterator[BinaryIO]:
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                # Renaming would get round a read-only flag; opening does not.
                os.close(os.open(target, os.O_WRONLY))
                os.chmod(temporary, stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
