"""Kernels that take named tuples.

Triton accepts a tuple, but narrows the floats in it to 32 bits, and compiles the kernel again whenever one of its
integers is 1 or a multiple of 16. So `kernel` writes an entry point with a parameter for each field, which builds the
tuples again on the device.
"""

import inspect
import linecache
from collections.abc import Callable, Iterator
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ... import arguments
from ...records import Record
from . import kinds

# What the annotations of the tuples that all back ends share mean to Triton.
_KINDS: dict[Any, Any] = {Tensor: kinds.Reals, arguments.Ints: kinds.Ints, arguments.Longs: kinds.Longs}
_KINDS |= {arguments.Long: tl.int64, float: tl.float64, int: tl.int32, bool: tl.int32}


def _spell(name: str, kind: Any, parameters: dict[str, Any], scope: dict[str, Any]) -> str:
    """Add the flat `parameters` for one argument, and return the expression that makes it from them."""
    if isinstance(kind, type) and issubclass(kind, tuple):
        scope[kind.__name__] = kind
        fields = (_spell(f"{name}_{field}", own, parameters, scope) for field, own in kind.__annotations__.items())
        return f"{kind.__name__}({', '.join(fields)})"
    is_record = isinstance(kind, type) and issubclass(kind, Record)
    parameters[name] = kinds.Reals if is_record else _KINDS.get(kind, kind)
    return name


def kernel(function: Callable[..., None]) -> Any:
    """An entry point that is specialised by its compile-time arguments and its float type, and by nothing else."""
    parameters: dict[str, Any] = {}
    scope = {"body": triton.jit(function), "tl": tl, "__name__": function.__module__}
    given = [
        _spell(name, p.annotation, parameters, scope) for name, p in inspect.signature(function).parameters.items()
    ]
    # Triton's interpreter finds the compile-time arguments in the text alone.
    signature = (f"{name}: tl.constexpr" if kind is tl.constexpr else name for name, kind in parameters.items())
    source = f"def {function.__name__}({', '.join(signature)}):\n    body({', '.join(given)})\n"
    # Triton compiles from source text, which it looks up by this name.
    file = f"{function.__name__}, its entry point"
    linecache.cache[file] = (len(source), None, source.splitlines(True), file)
    exec(compile(source, file, "exec"), scope)
    entry = scope[function.__name__]
    entry.__annotations__ = parameters
    plain = [name for name, kind in parameters.items() if kind is not tl.constexpr and kind is not kinds.Scratch]
    return triton.jit(entry, do_not_specialize=plain)


def flattened(given: tuple[Any, ...]) -> Iterator[Any]:
    """Arguments as an entry point takes them."""
    for argument in given:
        if isinstance(argument, tuple):
            yield from flattened(argument)
        elif isinstance(argument, Record):
            yield argument.packed
        else:
            yield int(argument) if isinstance(argument, bool) else argument
