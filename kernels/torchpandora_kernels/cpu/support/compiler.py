"""How Numba compiles the kernels. Left to itself, it takes about three times as long."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core import compiler
from numba.core.types.misc import unliteral
from numba.extending import overload

from .cache import Cache

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class _LinkOnly(compiler.Compiler):
    """Numba would optimise a helper and make machine code of it, then again inside each caller, at every depth.

    Helpers are only ever linked into an entry point, so they are handed on as they are. If Numba's internals
    change, this override is not called, and compiling is merely slower.
    """

    def __init__(self, typing: Any, target: Any, library: Any, *args: Any) -> None:
        library = library or target.codegen().create_library("helper")

        def hand_on() -> None:
            library._finalized = True
            if library._get_module_for_linking() is not library._final_module:
                for function in library._final_module.functions:
                    if not function.is_declaration:
                        function.linkage = "available_externally"
            library._finalized = False

        if hasattr(library, "_get_module_for_linking") and hasattr(library, "_finalized"):
            library._optimize_final_module = hand_on
        super().__init__(typing, target, library, *args)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point `f(first, last, scratch, ...)`, cached on disk if any place is writable."""
    entry = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):
        entry._cache = Cache(function)
    return entry


def helper(function: Callable[..., Any], inline: bool = False) -> Any:
    """Compile a function that only other kernels call: once for a type, and not again for each constant."""
    made = numba.njit(no_cpython_wrapper=True, forceinline=inline, pipeline_class=_LinkOnly, **_OPTIONS)(function)
    template = made.get_call_template
    made.get_call_template = lambda args, named: template(tuple(map(unliteral, args)), named)
    return made


def by_kind(versions: dict[type | None, Callable[..., Any]]) -> Any:
    """A helper that is one of these plain functions, by its first argument: None, or a kind of named tuple."""

    def chosen(*args: Any) -> None:
        raise NotImplementedError("this can only be called from a kernel")

    options = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True, "pipeline_class": _LinkOnly}
    overload(chosen, options, strict=False)(lambda *args: versions[getattr(args[0], "instance_class", None)])
    return chosen


def inlined(function: Callable[..., Any]) -> Any:
    """A small helper of an inner loop."""
    return helper(function, inline=True)
