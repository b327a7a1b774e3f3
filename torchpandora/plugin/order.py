"""The order of a suite: known failures, then new tests, then the rest by their chance of failing over their time.

Tests that share a fixture stay together, and no fixture is set up more often than in the usual order.
"""

import collections
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from ..build_history import History
from .chances import NEW, Estimate, estimates


class Use(NamedTuple):
    """Of a fixture that outlives a test."""

    fixture: Hashable
    holder: str  # the node id of the package, module or class that it lasts for; "" for the session
    parameter: int | None = None


class Case(NamedTuple):
    name: str
    uses: tuple[Use, ...] = ()  # from the widest scope inwards
    holders: tuple[str, ...] = ("",)  # the nodes that it is in
    phase: Hashable = None  # a test moves only among its neighbours of the same phase
    kept_with: str | None = None  # the module or class whose tests keep their order
    pinned: bool = False  # no test passes it

    @property
    def sharing(self) -> tuple[Hashable, ...]:
        """From the widest scope inwards: what it has in common with its neighbours."""
        if self.kept_with is not None:
            return (("kept", self.kept_with),)
        keys: list[Hashable] = []
        for use in self.uses:
            keys += [use.holder] * bool(use.holder) + [(use.fixture, use.parameter)] * (use.parameter is not None)
        return tuple(dict.fromkeys(keys))


class _Block(NamedTuple):
    """Tests that run in one piece."""

    places: list[int]
    estimate: Estimate

    @property
    def rank(self) -> tuple[int, float, int]:
        tier, chance, seconds, _ = self.estimate
        return tier, 0 if tier == NEW else -chance / seconds, min(self.places)


def _joined(parts: list[_Block]) -> _Block:
    tiers, chances, seconds, shared = zip(*(part.estimate for part in parts), strict=True)
    estimate = Estimate(min(tiers), 1 - math.prod(1 - min(chance, 1) for chance in chances), sum(seconds), max(shared))
    return _Block([place for part in parts for place in part.places], estimate)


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
        whole = _ordered(cases, group, depth + 1) if cases[group[0].places[0]].kept_with is None else _joined(group)
        own = whole.estimate
        parts.append(whole._replace(estimate=own._replace(seconds=own.seconds + own.shared, shared=0)))
    return _joined(sorted(parts, key=lambda part: part.rank))


def phases(cases: Sequence[Case]) -> list[list[int]]:
    """The places of the runs of tests that may be ordered among themselves."""
    runs = itertools.groupby(range(len(cases)), lambda place: (cases[place].pinned and place + 1, cases[place].phase))
    return [list(places) for _, places in runs]


def _setups(cases: Sequence[Case], order: Sequence[int]) -> collections.Counter[Hashable]:
    """How often pytest would set up each fixture in each of its holders."""
    counts, alive = collections.Counter[Hashable](), dict[Hashable, Use]()
    for case in map(cases.__getitem__, order):
        alive = {fixture: use for fixture, use in alive.items() if use.holder in case.holders}
        for use in case.uses:
            counts[use[:2]] += alive.get(use.fixture) != use
            alive[use.fixture] = use
    return counts


def learned_order(cases: Sequence[Case], history: History, changed: Sequence[str] = ()) -> list[int]:
    """The places of all the `cases`. Where a fixture would be set up more often, its tests stay where they were."""
    found, usual = estimates([case.name for case in cases], history, changed), _setups(cases, range(len(cases)))
    while True:
        runs = ([_Block([place], found[place]) for place in places] for places in phases(cases))
        order = [place for blocks in runs for place in _ordered(cases, blocks, 0).places]
        if not (wasted := _setups(cases, order) - usual):
            return order
        cases = [case._replace(pinned=case.pinned or any(use[:2] in wasted for use in case.uses)) for case in cases]
