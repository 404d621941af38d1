"""When a Python objective or its pool fails, keep the values of the unfinished step in a file."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from pisaa_jax.files import checkpoints
from pisaa_jax.files.atomic import FilePath
from pisaa_jax.objective.host import Host
from pisaa_jax.objective.journal import MOST_NUMBERS, Journal

SUFFIX = ".journal"
MOST_BYTES = 32 * MOST_NUMBERS


@contextlib.contextmanager
def journalling(
    host: Host | None, checkpoint: FilePath, dimension: int, is_resumed: bool
) -> Iterator[None]:
    if host is None:
        yield
        return
    path, journal = Path(os.fspath(checkpoint) + SUFFIX), Journal()
    with contextlib.suppress(ValueError, KeyError):  # none, or damaged: the values are recomputed
        arrays = checkpoints.read_checkpoint(path, MOST_BYTES)[1]
        points, values = arrays["points"].astype(float), arrays["values"].astype(float)
        fits = points.shape[1:] == (dimension,) and values.shape == (len(points), *host.shape)
        # A checkpoint has shown that the function is the same. Without one, a call must.
        if fits and len(points) and (is_resumed or host.gives(points[0], values[0])):
            journal.restore(points, values)
    host.journal = journal
    try:
        yield
    except Exception:
        with contextlib.suppress(OSError, ValueError):  # the first error matters more
            has_saved = os.path.exists(checkpoint)
            saved = checkpoints.read_header(checkpoint)["evaluations"] if has_saved else 0
            if unsaved := journal.latest(host.evaluations - saved):
                checkpoints.write_checkpoint(path, {}, {"points": unsaved[0], "values": unsaved[1]})
        raise
    else:
        with contextlib.suppress(OSError):
            path.unlink()
    finally:
        host.journal = None
