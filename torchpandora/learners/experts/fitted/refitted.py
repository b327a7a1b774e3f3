"""Orders that are fitted afresh, now and then, to a window of past rounds."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan, Timeline, Window
from torchpandora_kernels.constants import OWN

from ....problem.stretch import Stretch
from ....stopping.play import paid_for
from ...state import BoxChange
from ..base import Context, Expert, Proposal, held
from .history import WINDOWS, History


class Refits(NamedTuple):
    """How often an expert is fitted. The work of all the fits is then a constant times that of the last."""

    per_doubling: int  # of the rounds
    eager_until: int = 0  # the round up to which it is twice as often
    few_boxes: int = 0  # unless there are at most this many


class Refitted(Expert):
    """An expert that is fitted to the history now and then, and keeps that plan in between.

    With slots, only the first `depth` places are chosen one by one, which keeps a fit linear in the boxes.
    """

    own_stop = False
    permutations = ("order",)
    order: Tensor
    limits: Tensor  # with `own_stop`

    def __init__(self, context: Context, refits: Refits, depth: int) -> None:
        super().__init__()
        self.refits = refits.per_doubling
        self.depth = depth
        self.eager_until = refits.eager_until if context.n > refits.few_boxes else 0
        self.changed_at = context.changed_at
        self.adapt(context.timeline, context)
        self.keep(order=context.cheapest_first())
        if self.own_stop:
            self.in_cost_units = self.may_be_infinite = ("limits",)
            self.keep(limits=paid_for(self.order, context.timeline.weights))

    def adapt(self, before: Timeline, context: Context) -> None:
        self.remembers = ("costs",) * context.keeps_costs + self.remembers[-1:]

    def fit(self, window: Window, stretch: Stretch) -> tuple[Tensor, Tensor | None]:
        """Orders [instances, fits, boxes] and, with `own_stop`, their limits."""
        raise NotImplementedError

    def plan(self, blank: Stretch, history: History) -> Proposal:
        return held(self.order, self.limits if self.own_stop else None, blank.rounds)

    def update(self, stretch: Stretch, history: History) -> Proposal:
        orders = self.order[:, None]
        limits = self.limits[:, None] if self.own_stop else None
        due = list(itertools.takewhile(stretch.numbers.stop.__ge__, self.due(stretch.start)))
        if due:
            depth = orders.shape[-1] if stretch.timeline.plain else self.depth
            new_orders, new_limits = self.fit(history.window(self.remembers, stretch, due, depth), stretch)
            orders = torch.cat([orders, new_orders], 1)
            self.order = new_orders[:, -1].clone()
            if limits is not None and new_limits is not None:
                limits = torch.cat([limits, new_limits], 1)
                self.limits = new_limits[:, -1].clone()
        rows = np.searchsorted(due, np.arange(stretch.start, stretch.numbers.stop), "right")
        plan = Plan(orders[:, :, None], rows=rows)
        return Proposal([plan if limits is None else plan._replace(limits=limits[:, :, None], stop=OWN)])

    def due(self, start: int) -> Iterator[int]:
        """The numbers of rounds above `start` after which it refits. They are frequent again once boxes change."""
        age = start - self.changed_at
        while True:
            doubled = 1 << min(age, WINDOWS[self.remembers[0]]).bit_length() >> 1
            every = max(1, doubled // (self.refits * (1 + (age < self.eager_until))))
            age = (age // every + 1) * every
            yield self.changed_at + age

    def pause(self, start: int) -> float:
        # Once the ring wraps, rounds after a refit would overwrite rows that it needs.
        window = WINDOWS[self.remembers[0]]
        every = max(1, window // self.refits)
        return max(window, self.changed_at + ((start - self.changed_at) // every + 1) * every)

    def inherit(self, old: Any, change: BoxChange) -> None:
        self.order, places = change.order(old.order)
        if self.own_stop:
            self.limits = torch.cat([old.limits.gather(-1, places), old.limits[:, -1:].expand(-1, change.added)], -1)
