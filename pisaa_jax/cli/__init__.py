"""The `pisaa` command."""

import io
import sys
import time
import warnings
from collections.abc import Sequence

from pisaa_jax.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    started = time.monotonic()
    arguments = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit its code page.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
            # Imported here so that help and usage errors do not wait for JAX.
            from pisaa_jax.cli import commands

            return commands.run(arguments, started)
    except (ValueError, TypeError, OSError) as error:
        if getattr(error, "from_objective", False):
            raise
        print(f"pisaa {arguments.command}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
