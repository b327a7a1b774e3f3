"""Refusing a file that can be read in more than one way."""

import re
import shlex
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Reading(NamedTuple):
    gives: str
    options: Sequence[str]  # all that it takes, beside those that were given


class Doubt(ValueError):
    """Each reading's options stand between backquotes, ready for a shell."""

    def __init__(self, cause: str, readings: Iterable[Reading] = ()) -> None:
        self.cause, self.readings = cause, list(readings)
        ways = "; or ".join(f"{reading.gives}, add `{shlex.join(reading.options)}`" for reading in self.readings)
        super().__init__(f"{cause}. For {ways}" if ways else cause)


class Warn(str):
    """A note on something that is doubtful, but not refused."""


def flag(name: str, value: str) -> list[str]:
    """An option and its value, which must not be taken for another option."""
    return (
        [f"--{name}={value}"]
        if value.startswith("-") and not re.fullmatch(r"-[0-9.]+", value)
        else [f"--{name}", value]
    )


class PastLimit(ValueError):
    """Too large for any reading."""


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 'es' if noun.endswith('x') else 's'}"


def listed(names: Sequence[str], most: int = 6) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
