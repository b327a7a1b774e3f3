"""Checks of plain arguments. They need no torch, so bad input is refused before it is imported."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive finite number, not {value!r}")
    return float(value)


def whole(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def one_of(value: Any, choices: Iterable[str], name: str) -> str:
    """`value` if it is among `choices`; else an error with the nearest one."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    nearest = difflib.get_close_matches(str(value), known, n=1, cutoff=0.4)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    shown = ", ".join(choice[:40] for choice in known[:36]) + f" and {len(known) - 36:,} more" * (len(known) > 36)
    raise ValueError(f"unknown {name} {value!r}: {hint}Choose from {shown}")
