"""Recording launches on one instance, to repeat them on the same memory without the Python around them."""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

_Out = TypeVar("_Out")


class Now(int):
    """The number of the round. Where it is the `start` of one of a kernel's arguments, a replay puts in a later one."""


class Tape:
    def __init__(self) -> None:
        self.calls: list[tuple[Callable[..., None], list[Any], list[int]]] = []
        self.held: list[Any] = []  # what the kernels know only by its address

    def record(self, work: Callable[[], _Out]) -> _Out:
        """Do the work, and note its launches. It has a context of its own, so no exception leaves the tape running."""
        context = contextvars.copy_context()
        context.run(recording.set, self)
        return context.run(work)

    def add(self, compiled: Callable[..., None], args: list[Any]) -> None:
        """`args` are the first and the last instance, the scratch memory, and the kernel's own."""
        clocks = [place for place, arg in enumerate(args) if isinstance(getattr(arg, "start", None), Now)]
        self.calls.append((compiled, args, clocks))

    def replay(self, now: int) -> None:
        for compiled, args, clocks in self.calls:
            for place in clocks:
                args[place] = args[place]._replace(start=now)
            args[2].fill(0)
            compiled(*args)


recording: contextvars.ContextVar[Tape | None] = contextvars.ContextVar("recording", default=None)
