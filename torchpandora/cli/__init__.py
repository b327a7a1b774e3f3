"""The `torchpandora` command."""

import gc
import importlib
import os
import sys
from collections.abc import Sequence

from .parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Bad input ends in one line on standard error and status 2."""
    args = build_parser().parse_args(argv)
    from .interrupt import fate_of, watched
    from .terminal import say

    # Importing torch and Numba makes millions of objects, and collecting as often as usual costs a second.
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        with watched(fate_of(getattr(args, "save", None))):
            importlib.import_module(f".{args.command}", __name__).main(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        say(
            f"torchpandora: {error.strerror or error}{f': {error.filename}' if error.filename else ''}",
            sys.stderr,
        )
        return 2
    except ValueError as error:
        say(f"torchpandora: {error}", sys.stderr)
        return 2
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "memory" not in str(error):
            raise
        say("torchpandora: out of memory; use fewer --replicas or --rounds", sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        gc.set_threshold(*thresholds)
    return 0
