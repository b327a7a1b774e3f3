"""One round against real boxes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch

from ..arguments import one_of, whole
from ..problem.extras import Chunk
from .strategy import Strategy


class Search:
    """A live round, from `Learner.start()`.

        search = learner.start()
        while (box := search.next_box()) is not None:
            search.report(box, try_it(box))
        search.finish()

    Boxes are names if the learner has them, else numbers. The learner changes only in `finish`, so a search
    can be dropped at any point.
    """

    def __init__(self, strategy: Strategy, names: list[str] | None) -> None:
        if len(strategy.keys) != 1:
            raise ValueError(f"a live search needs a single learner, not a batch of {len(strategy.keys)}")
        self._strategy, self._names, self._blank = strategy, names, strategy.blank()
        self._plan, self._explored = strategy.commit(self._blank)
        self._order: list[int] = self._plan.order.flatten().tolist()
        self._values: dict[int, float] = {}
        self._opened, self._stopped, self._finished = 0, False, False

    def _label(self, box: int) -> Any:
        return self._names[box] if self._names else box

    def _row(self, boxes: Any) -> torch.Tensor:
        row = [self._values[box] if box in boxes else math.inf for box in range(len(self._order))]
        return self._blank.values.new_tensor(row).view(1, 1, -1)

    def _outcome(self) -> torch.Tensor:
        stretch = self._strategy.stretch(Chunk(self._row(set(self._order[: self._opened])), self._strategy.constraint))
        stretch = dataclasses.replace(stretch, start=self._blank.start)
        return self._strategy.outcome(stretch, [self._plan], None, self._explored).totals.flatten()

    def next_box(self) -> Any:
        """The box to open next, or None when it is time to stop."""
        return None if self._stopped else self._label(self._order[self._opened])

    def report(self, box: Any, value: float) -> None:
        """Give the value of the box that `next_box` named or, after the stop, of one in `unopened`."""
        names = self._names
        number = names.index(one_of(box, names, "box")) if names else whole(box, "box", 0)
        if not self._stopped and number != self._order[self._opened]:
            raise ValueError(f"the box to open is {self.next_box()!r}, not {box!r}")
        if number in self._values or number not in self._order:
            raise ValueError(f"box {box!r} does not exist, or was reported already")
        try:
            amount = math.nan if isinstance(value, bool | str) else float(value)
        except (TypeError, ValueError):
            amount = math.nan
        if not amount >= 0:
            raise ValueError(f"the value of box {box!r} must be a number of at least 0, or inf; not {value!r}")
        self._values[number] = amount
        if not self._stopped:
            self._opened += 1
            self._stopped = int(self._outcome()[1]) <= self._opened

    @property
    def opened(self) -> list[Any]:
        """The boxes opened and paid for, in order."""
        return [self._label(box) for box in self._order[: self._opened]]

    @property
    def unopened(self) -> list[Any]:
        """The boxes with no value yet. With full feedback, report them before `finish`."""
        return [self._label(box) for box in self._order if box not in self._values]

    @property
    def selected(self) -> list[Any]:
        """The cheapest feasible selection among the boxes opened; empty if there is none."""
        row, constraint = self._row(set(self._order[: self._opened])), self._strategy.constraint
        basis = constraint.basis(row) & constraint.price(row).isfinite()[..., None]
        return [self._label(box) for box in basis.flatten().nonzero()[:, 0].tolist()]

    @property
    def cost(self) -> float:
        """The openings plus the selection, once the search has stopped."""
        if not self._stopped:
            raise ValueError("the search has not stopped yet, so it has no cost")
        return float(self._outcome()[0] * self._strategy.unit)

    def finish(self) -> "Search":
        """Let the learner learn from this round."""
        if self._finished or self._strategy.rounds != self._blank.start:
            raise ValueError("the learner has moved on since this search began; start a new one")
        if not self._stopped:
            raise ValueError(f"the search has not stopped: {self.next_box()!r} is still to be opened")
        if self._explored is None and self.unopened:
            raise ValueError(
                f"feedback='full' learns from every box: report the {len(self.unopened)} in .unopened, "
                "or make the learner with feedback='bandit'"
            )
        list(self._strategy.play(Chunk(self._row(self._values), self._strategy.constraint)))
        self._finished = True
        return self

    def drive(self, open_box: Callable[[Any], float]) -> "Search":
        """Run the whole round, with `open_box` giving each value."""
        while (box := self.next_box()) is not None:
            self.report(box, open_box(box))
        for box in self.unopened if self._explored is None else ():
            self.report(box, open_box(box))
        return self.finish()

    def __repr__(self) -> str:
        return f"Search(opened={self.opened}, selected={self.selected}, stopped={self._stopped})"
