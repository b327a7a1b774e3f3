"""Numba's disk cache, made to notice a change to any kernel, and never to be fatal."""

import contextlib
import functools
import hashlib
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


@functools.cache
def source_hash() -> str:
    """Of all that a kernel can be compiled from. Numba itself looks only at the file of the entry point."""
    cpu = Path(__file__).parents[1]
    files = sorted([*cpu.rglob("*.py"), *cpu.parent.glob("*.py")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class Cache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = source_hash()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything, and compiling again mends it
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # a full or read-only disk only costs the next run its time
            super().save_overload(signature, data)
