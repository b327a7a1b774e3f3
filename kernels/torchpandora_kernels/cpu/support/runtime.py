"""Launching the CPU kernels.

Numba's own thread pool resets torch's thread count and aborts after a fork, so kernels release the GIL
and run on plain threads that live for one call.
"""

import _thread
import collections
import gc
import logging
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from numba.extending import register_jitable

from ...records import Record
from .simd import LANES
from .tape import recording

Array = Any
Arrays = Any  # a named tuple of `arguments`, with arrays in place of its tensors and records
# Starting a thread costs about as much as this many vector operations.
_WORK_PER_THREAD = 200_000
_WORK_PER_PIECE = 50_000_000  # Ctrl-C is heard between pieces


class _Notice(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            logging.getLogger("torchpandora").warning("torchpandora: compiling CPU kernels for first use...")

    def on_end(self, _: Any) -> None:
        pass


_notice = _Notice()
_ready: set[tuple[Any, ...]] = set()


@register_jitable
def padded(n: int) -> int:
    return -(-n // LANES) * LANES


def _aligned(size: int, dtype: Any) -> Array:
    raw = np.zeros(size + LANES, dtype)
    start = -raw.ctypes.data % 64 // raw.itemsize
    return raw[start : start + size]


def _compile(entry: Any, *args: Any) -> None:
    """Compile or load on this thread, by a call on no instances."""
    # The compiler allocates so much that collections, which walk all of torch's objects, would slow it badly.
    collecting = gc.isenabled()
    gc.disable()
    try:
        with event.install_listener("numba:compile", _notice):
            entry(0, 0, *args)
    finally:
        if collecting:
            gc.enable()


def _plain(argument: Any) -> Any:
    """Tensors as arrays, without a copy, inside tuples too."""
    if type(argument) is not torch.Tensor:
        if isinstance(argument, tuple):
            return tuple.__new__(type(argument), [*map(_plain, argument)])
        if isinstance(argument, Record):
            argument = argument.packed
        elif isinstance(argument, (int, float, np.ndarray)) or not isinstance(argument, torch.Tensor):
            return argument
    if not argument.is_contiguous():
        raise ValueError("kernel arguments must be contiguous")
    return (argument.detach() if argument.requires_grad else argument).numpy()


def launch(entry: Any, instances: int, work: int, scratch: int, *args: Any) -> None:
    """Run `entry` over all instances, on up to `torch.get_num_threads()` threads.

    `work` estimates the vector operations of one instance. Each thread gets `scratch` zeroed elements of the
    first argument's type. Tensors must be contiguous.
    """
    arrays = [_plain(argument) for argument in args]
    dtype = arrays[0].dtype
    variant = (entry, dtype, *(a is None for a in arrays))
    if variant not in _ready:
        _compile(entry, _aligned(scratch, dtype), *arrays)
        _ready.add(variant)

    if (tape := recording.get()) is not None:
        call = [0, instances, _aligned(scratch, dtype), *arrays]
        tape.add(entry.compile(tuple(map(numba.typeof, call))), call)
    threads = max(1, min(torch.get_num_threads(), instances, instances * work // _WORK_PER_THREAD))
    # Several pieces a thread, handed out on demand, even out instances of unequal difficulty.
    piece = max(1, min(instances if threads == 1 else -(-instances // (16 * threads)), _WORK_PER_PIECE // max(1, work)))
    tickets = iter(range(0, instances, piece))
    errors: list[Exception] = []

    def drain(memory: Array) -> None:
        for first in tickets:
            entry(first, min(first + piece, instances), memory, *arrays)

    def assist(memory: Array, busy: Any) -> None:
        with busy:
            try:
                drain(memory)
            except Exception as error:
                errors.append(error)

    def finish() -> None:
        """No other thread writes after this: each ends with its present piece, or finds none when it starts."""
        collections.deque(tickets, 0)
        for busy in others:
            with busy:
                pass
        # A thread may outlive this call. If it freed a tensor while Python shuts down, the process would abort.
        arrays.clear()

    # `threading.Thread.start` would wait for the new thread to be scheduled, a millisecond on some machines.
    others = [_thread.allocate_lock() for _ in range(threads - 1)]
    try:
        for busy in others:
            _thread.start_new_thread(assist, (_aligned(scratch, dtype), busy))
        drain(_aligned(scratch, dtype))
        finish()
    except BaseException:  # a signal's, which may also have come during the wait
        finish()
        raise
    if errors:
        raise errors.pop()
