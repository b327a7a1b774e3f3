"""Ctrl-C, which must not wait for a compiler or a solver to hand control back to Python."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator

from .terminal import say

_PATIENCE = 1.0  # seconds


@contextlib.contextmanager
def watched(farewell: Callable[[], str]) -> Iterator[None]:
    """After Ctrl-C, say `farewell`. If Python has not heard the signal in a moment, end the process from a thread.

    Every file is written atomically, so that loses nothing.
    """
    with contextlib.ExitStack() as stack:
        if (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        ):
            (ear, mouth), left = socket.socketpair(), threading.Event()
            mouth.setblocking(False)

            def watch() -> None:
                with ear:
                    while heard := ear.recv(1):
                        if heard[0] == signal.SIGINT and not left.wait(_PATIENCE):
                            say(farewell(), sys.stderr)
                            sys.stderr.flush()
                            os._exit(130)

            threading.Thread(target=watch, daemon=True).start()
            stack.enter_context(mouth)
            stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(mouth.fileno()))
            stack.callback(left.set)
        try:
            yield
        except KeyboardInterrupt:
            say(farewell(), sys.stderr)
            raise


def fate_of(path: str | None) -> Callable[[], str]:
    """What to say of the file that --save names."""

    def identity() -> tuple[int, int] | None:
        try:
            return (status := os.stat(path or "")).st_ino, status.st_mtime_ns
        except OSError:
            return None

    before = identity()

    def farewell() -> str:
        if path is None:
            return "torchpandora: interrupted"
        if identity() != before:
            return f"torchpandora: interrupted after saving; {path} holds all the rounds"
        return f"torchpandora: interrupted before saving; {path} {'is as it was' if before else 'was not written'}"

    return farewell
