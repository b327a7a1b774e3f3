"""Refusing a file that can be read in more than one way."""

import re
import shlex
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_MOST_READINGS, _SCREEN = 3, 1500  # characters


class Reading(NamedTuple):
    gives: str
    options: Sequence[str]  # all that it takes, beside those that were given


class Doubt(ValueError):
    """The likeliest readings that fit a screen, each with its options between backquotes, ready for a shell."""

    def __init__(self, cause: str, readings: Iterable[Reading] = ()) -> None:
        self.cause, self.readings = cause, list(readings)
        ways = [f"{own.gives}, add `{shlex.join(own.options)}`" for own in self.readings[:_MOST_READINGS]]
        while ways and len(cause) + sum(map(len, ways)) > _SCREEN:
            ways.pop()
        others = ". For another reading, torchpandora inspect shows the columns" * (len(ways) < len(self.readings))
        super().__init__((f"{cause}. For {'; or '.join(ways)}" if ways else cause) + others)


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
