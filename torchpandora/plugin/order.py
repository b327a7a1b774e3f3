"""The order of a suite: by the chance of failing over the time taken, as the default policy's `rate` has it.

Tests that share a fixture stay together, so that it is set up no more often than in the usual order.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from ..build_history import History

_PRIOR = 0.25  # runs for which a test is taken to fail as often as all the others
_LEAST = 0.01  # of the mean duration, which is added to each: the shortest are mostly noise


class Case(NamedTuple):
    name: str
    sharing: tuple[Hashable, ...] = ()  # from the widest scope inwards: what it has in common with its neighbours


class _Block(NamedTuple):
    """Tests that run in one piece."""

    places: list[int]
    new: bool
    chance: float  # that one of them fails
    seconds: float
    shared: float


def _alone(cases: Sequence[Case], history: History) -> list[_Block]:
    records = [history.tests.get(case.name) for case in cases]
    seen = [(record, record.runs * (record.runs + 1) / 2) for record in records if record and record.runs]
    usual_chance = (sum(record.failures / mass for record, mass in seen) + 0.5) / (len(seen) + 1)
    usual_seconds = sum(record.seconds / mass for record, mass in seen) / max(1, len(seen)) or 1
    again = (history.again[0] + 0.5) / (history.again[1] + 1)
    blocks = []
    for place, record in enumerate(records):
        if not record or not record.runs:  # one that was always skipped is not new
            blocks.append(_Block([place], record is None, usual_chance, usual_seconds, 0))
            continue
        mass, imagined = record.runs * (record.runs + 1) / 2, _PRIOR * record.runs
        chance = (record.failures + imagined * usual_chance) / (mass + imagined)
        seconds = record.seconds / mass + _LEAST * usual_seconds
        blocks.append(_Block([place], False, max(chance, again * record.failed_last), seconds, record.shared))
    return blocks


def _ordered(cases: Sequence[Case], blocks: list[_Block], depth: int) -> _Block:
    """Single tests that are alike up to this `depth`, as one block."""
    groups: dict[Hashable, list[_Block]] = {}
    parts = []
    for block in blocks:
        if len(sharing := cases[block.places[0]].sharing) > depth:
            groups.setdefault(sharing[depth], []).append(block)
        else:
            parts.append(block)
    for group in groups.values():
        whole = _ordered(cases, group, depth + 1)
        parts.append(whole._replace(seconds=whole.seconds + whole.shared, shared=0))
    parts.sort(key=lambda part: (-math.inf if part.new else -part.chance / part.seconds, min(part.places)))
    return _Block(
        [place for part in parts for place in part.places],
        any(part.new for part in parts),
        1 - math.prod(1 - part.chance for part in parts),
        sum(part.seconds for part in parts),
        max((part.shared for part in parts), default=0),
    )


def learned_order(cases: Sequence[Case], history: History) -> list[int]:
    """The places of all the `cases`. New ones go first, in their usual order."""
    return _ordered(cases, _alone(cases, history), 0).places
