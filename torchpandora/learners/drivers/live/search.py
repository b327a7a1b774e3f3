"""One round against real boxes."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import ABSENT, OWN

from ....arguments import one_of, whole
from ....problem.extras import Extras
from ....problem.stretch import Stretch
from ....stopping.play import play
from ..modes import eagerly
from .plans import limits_as_played
from .results import SearchResult
from .scheduler import Scheduler

_REALS: dict[torch.dtype, Any] = {torch.float32: np.float32, torch.float64: np.float64}
_LARGEST = {real: float(np.finfo(real).max) for real in _REALS.values()}


def _amount(given: Any) -> float:
    """NaN for anything but a number. True and False are not numbers here: False would be the best value of all."""
    if type(given) is float:
        return given
    if isinstance(given, bool | str) or "bool" in str(getattr(given, "dtype", "")) or given is np.ma.masked:
        return math.nan
    try:
        return float(given)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        return math.nan


class Search:
    """A live round, which `Learner.start` returns. It says which box to open, and you report what that box held.

    Boxes are names if the learner has names, and otherwise numbers. The learner changes only in `finish`, so a search
    can be dropped at any point. Searches may overlap, and may finish in any order and on any thread.

    Examples:
        >>> found = {"cache": float("inf"), "index": 0.0}
        >>> search = tp.Learner(list(found), feedback="bandit").start()
        >>> while (box := search.next_box()) is not None:
        ...     search.report(box, found[box])
        >>> _ = search.finish()
        >>> search.selected
        ['index']
    """

    def __init__(
        self,
        scheduler: Scheduler,
        labels: Sequence[Any] | None,
        extras: Extras[Tensor],
        feature_names: list[str] | None,
        learn: bool,
    ) -> None:
        self._scheduler = scheduler
        self._labels = labels
        self._extras = extras
        self._feature_names = feature_names
        self._learn = learn
        self._strategy, self._names, self._blank, self._plan, self._unit = scheduler.begin(self, extras, learn)
        self._order = self._plan.order.tolist()
        self._limits: np.ndarray | None = self._plan.limits  # None once a cost or a skip has outdated them
        self._constraint = self._strategy.constraint
        self._usual = self._strategy.options.opening_cost
        self._by_prices = self._strategy.ensemble.stops_by_prices
        self._real = _REALS[self._blank.values.dtype]  # amounts add up in this type, as in `simulate`
        self._most = _LARGEST[self._real] * min(1, self._unit) / self._constraint.rank
        self._values: dict[int, float] = {}
        self._costs: dict[int, float] = {}
        self._absent = set() if extras.available is None else set((~extras.available).nonzero()[:, -1].tolist())
        self._opened: list[int] = []
        self._place = 0
        self._price = self._real(math.inf)
        self._paid = self._real(0)
        self._stopped = self._finished = self._cut_short = False
        self._pass_absent()

    def _label(self, box: int) -> Any:
        return self._labels[box] if self._labels else box

    def _number(self, box: Any) -> int:
        """Of the box that is next or, after the stop, of one that has no value yet."""
        if self._finished:
            raise ValueError("this search is finished; start a new one")
        if not self._stopped and type(box) is type(next_box := self.next_box()) and box == next_box:
            return self._order[self._place]
        number = self._names.index(one_of(str(box), self._names, "box")) if self._names else whole(box, "box", 0)
        if not self._stopped and number != self._order[self._place]:
            raise ValueError(f"the box to open is {self.next_box()!r}, not {box!r}")
        if number >= len(self._order) or number in self._values or number in self._absent:
            raise ValueError(f"box {box!r} does not exist, is absent, or was reported already")
        return number

    def _row(self, numbers: np.ndarray) -> Tensor:
        like = self._blank.values
        return torch.from_numpy(numbers).to(like.device, like.dtype).view(1, 1, -1)

    def _spread(self, entries: dict[int, Any], others: Any) -> np.ndarray:
        row = np.empty(len(self._order), bool if others is True else float)
        row[:], row[list(entries)] = others, list(entries.values())
        return row

    def _paid_for(self) -> np.ndarray:
        return self._spread({box: self._values[box] for box in self._opened}, math.inf)

    def _there(self) -> Tensor:
        there = self._spread(dict.fromkeys(self._absent, False), True)
        return torch.from_numpy(there).to(self._blank.values.device).view(1, 1, -1)

    def _stretch(self) -> Stretch:
        """What the search has seen so far."""
        values = self._row(self._paid_for()) / self._unit
        costs = self._blank.costs
        if self._costs or self._blank.extras.costs is not None:
            costs = self._row(self._spread(self._costs, self._usual)) / self._unit
        extras = Extras(costs.where(there := self._there(), ABSENT), there)
        return dataclasses.replace(self._blank, values=values, weight=self._blank.weight[:, :1], extras=extras)

    def _should_stop(self) -> bool:
        """After the box at the present place."""
        if self._plan.weight or not self._price < math.inf:
            return False
        if self._by_prices:
            return self._opened_by_prices() <= len(self._opened)
        if self._limits is None:
            self._limits = self._limits_now()
        return bool(self._price <= self._limits[self._place])

    @eagerly
    def _opened_by_prices(self) -> int:
        """If no other box held anything."""
        stretch = self._stretch()
        return int(self._strategy.ensemble.play(stretch, self._plan.decision(stretch.values)).totals.opened)

    @eagerly
    def _limits_now(self) -> np.ndarray:
        """On what the boxes have really cost. One that was skipped was still expected."""
        if not self._plan.follows_costs:
            return self._plan.limits
        seen = self._stretch()
        stretch = dataclasses.replace(seen, extras=seen.extras._replace(available=self._blank.available))
        return limits_as_played(self._strategy.ensemble, stretch, self._plan.decision(seen.values)).cpu().numpy()[0, 0]

    def _pass(self) -> None:
        self._stopped = self._should_stop() or self._place + 1 == len(self._order)
        self._place += 1

    def _pass_absent(self) -> None:
        while not self._stopped and self._order[self._place] in self._absent:
            self._pass()

    def next_box(self) -> Any:
        """The box to open next, or None when it is time to stop."""
        return None if self._stopped else self._label(self._order[self._place])

    def report(self, box: Any, value: float, cost: float | None = None) -> None:
        """Say what a box held.

        Args:
            box: The box that `next_box` named. After the stop it may be any box in `unopened`.
            value: What it held, which is at least 0 and may be `inf`.
            cost: What opening it really cost. By default that is the learner's `opening_cost`.
        """
        self._record(self._number(box), box, value, cost)

    def _record(self, number: int, box: Any, value: Any, cost: Any = None) -> None:
        amount, constraint = _amount(value), self._constraint
        if not amount >= 0:
            raise ValueError(f"the value of box {box!r} must be a number of at least 0, or inf; not {value!r}")
        if math.inf > amount > self._most:
            raise ValueError(f"the value {amount:g} of box {box!r} is too large for this learner's type; use float64")
        if cost is not None:
            if not 0 <= _amount(cost) < math.inf:
                raise ValueError(f"the cost of box {box!r} must be a finite number of at least 0, not {cost!r}")
            self._strategy.options.check_extras(self._extras._replace(costs=self._blank.weight))
            self._costs[number], self._limits = float(cost), None
        self._values[number] = amount
        if not self._stopped:
            self._opened.append(number)
            usual = self._usual[number] if isinstance(self._usual, tuple) else self._usual
            self._paid += self._real(self._costs.get(number, usual) / self._unit)
            if constraint.one_box:
                self._price = min(self._price, self._real(amount) / self._real(self._unit))
            elif amount < math.inf and len(self._opened) >= constraint.rank:
                self._price = self._real(float(constraint.price(self._row(self._paid_for()) / self._unit)))
            self._pass()
            self._pass_absent()

    def skip(self, box: Any = None) -> None:
        """Pass over the next `box` or, after the stop, one in `unopened`. It costs nothing, and counts as absent."""
        number = self._number(self.next_box() if box is None else box)
        self._strategy.options.check_extras(self._extras._replace(available=self._blank.weight))
        self._absent.add(number)
        self._limits = None
        self._pass_absent()

    def stop(self) -> None:
        """End the search now, with what it has found."""
        self._cut_short = self._cut_short or not self._stopped
        self._stopped = True

    @property
    def opened(self) -> list[Any]:
        """The boxes opened and paid for, in order."""
        return [self._label(box) for box in self._opened]

    @property
    def unopened(self) -> list[Any]:
        """The boxes that are there and have no value yet. With full feedback, report or skip them before `finish`."""
        return [self._label(box) for box in self._left()]

    def _left(self) -> list[int]:
        return [box for box in self._order if box not in self._values and box not in self._absent]

    @property
    def selected(self) -> list[Any]:
        """The cheapest feasible selection among the boxes opened; empty if there is none."""
        basis = self._constraint.basis(self._row(self._paid_for())) & bool(self._price < math.inf)
        return [self._label(box) for box in basis.flatten().nonzero()[:, 0].tolist()]

    @property
    def cost(self) -> float:
        """The openings plus the selection, once the search has stopped."""
        if not self._stopped:
            raise ValueError("the search has not stopped yet, so it has no cost")
        if self._constraint.one_box or not self._price < math.inf:
            return float((self._paid + self._price) * self._real(self._unit))
        return self._replayed_cost()

    @eagerly
    def _replayed_cost(self) -> float:
        """By playing the search again, so that the prices add up in the order in which `simulate` adds them."""
        stretch = self._stretch()
        limits = np.where(np.arange(len(self._order)) < self._place - 1, -math.inf, math.inf)
        plan = Plan(self._row(self._plan.order).int()[None], self._row(limits)[None], OWN)
        return float(stretch.backend.run(play, stretch, [plan], None, None).totals.cost * self._unit)

    def _result(self) -> SearchResult:
        extras, plan, order = self._extras, self._plan, self._order
        if self._costs:
            extras = extras._replace(costs=self._row(self._spread(self._costs, self._usual)))
        if self._absent:
            extras = extras._replace(available=self._there())
        values = self._spread(self._values, math.inf) if plan.weight is None else self._paid_for()
        passed = [box for box in order[: self._place] if box in self._absent]
        played = np.array([*self._opened, *order[self._place :], *passed]) if passed else plan.order
        if self._cut_short and plan.weight is not None:
            plan = plan._replace(pick=-1, weight=0.0)
        spent, cost = (float(amount) * self._unit for amount in (self._paid, self._paid + self._price))
        return SearchResult(
            self._names, values, extras, played, len(self._opened), spent, cost, plan, self._feature_names
        )

    @eagerly
    def finish(self) -> "Search":
        """Let the learner learn from this round, once. If it raises before the round counts, call it again."""
        with self._scheduler.lock:
            if self._finished:
                raise ValueError("this search is finished, and the learner has moved on; start a new one")
            if not self._stopped:
                raise ValueError(
                    f"the search has not stopped: {self.next_box()!r} is still to be opened; or call stop()"
                )
            if self._learn and self._plan.weight is None and len(self._values) + len(self._absent) < len(self._order):
                raise ValueError(
                    f"feedback='full' learns from every box: report or skip the {len(self.unopened)} in .unopened, "
                    "or make the learner with feedback='bandit'"
                )
            before = self._scheduler.rounds
            try:
                if self._learn:
                    self._scheduler.hand_in(self._result())
                else:
                    self._scheduler.release(self)
                self._finished = True
            except BaseException:
                self._finished = self._scheduler.rounds > before
                raise
        return self

    def drive(self, open_box: Callable[[Any], Any]) -> "Search":
        """Run the whole round, with `open_box` giving each value, or each (value, cost)."""

        def try_out(number: int) -> None:
            found = open_box(box := self._label(number))
            self._record(number, box, *found if isinstance(found, tuple) else (found,))

        try:
            while not self._stopped:
                try_out(self._order[self._place])
            for number in self._left() if self._plan.weight is None and self._learn else ():
                try_out(number)
            return self.finish()
        except BaseException:
            self._scheduler.release(self)
            raise

    def __repr__(self) -> str:
        return f"Search(opened={self.opened}, selected={self.selected}, stopped={self._stopped})"
