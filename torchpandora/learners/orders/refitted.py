"""Orders that are fitted afresh, now and then, to a window of past rounds."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan, Window
from torchpandora_kernels.constants import OWN

from ...problem import host
from ...problem.stretch import Stretch, made_up, pack
from ...stopping.play import paid_for
from ..buffers import Change
from ..history import WINDOWS, History
from ..proposer import Context, Proposal, Proposer


def small_window(window: Window) -> Window:
    """A few made-up rounds of the same kind and one fit, on which to try a kernel."""
    values = 12 * made_up(window.costs, 2, 9, window.costs.shape[1])
    rows = values if window.rows.is_floating_point() else pack(values < 3)
    needs = window.needs.new_ones(2, 9).cumsum(1, dtype=torch.int32) % 2 + 1
    return Window(rows, needs, needs.new_full((2, 1), 8), (8,), window.costs[:1], min(window.depth, 3))


class Refitted(Proposer):
    """Refits `per_doubling` times as the rounds double. The work of all refits is a constant times that of the last.

    With slots, only the first `depth` places are chosen one by one, which keeps a fit linear in the boxes.
    """

    own_stop = False
    priced = endless = ("limits",)
    orders = ("order",)
    order: Tensor
    limits: Tensor

    def __init__(self, c: Context, per_doubling: int, depth: int) -> None:
        super().__init__()
        self.per_doubling, self.depth, self.changed = per_doubling, depth, c.changed
        self.register_buffer("order", c.cheapest_first())
        self.register_buffer(
            "limits", paid_for(self.order, c.timeline.costs) if self.own_stop else c.like[:, :0].clone()
        )

    def inherit(self, old: Any, change: Change) -> None:
        self.order, places = change.order(old.order)
        if self.own_stop:
            self.limits = torch.cat([old.limits.gather(-1, places), old.limits[:, -1:].expand(-1, change.added)], -1)

    def fit(self, window: Window, stretch: Stretch) -> tuple[Tensor, Tensor | None]:
        """Orders [instances, fits, boxes] and, with `own_stop`, their limits."""
        raise NotImplementedError

    def pause(self, start: int) -> float:
        # Once the ring wraps, rounds after a refit would overwrite rows that it needs.
        window = WINDOWS[self.remembers[0]]
        every = max(1, window // self.per_doubling)
        return max(window, self.changed + ((start - self.changed) // every + 1) * every)

    def cells(self, blank: Stretch) -> int:
        return math.ceil(blank.values.shape[-1] / 4)

    def _due(self, start: int) -> Iterator[int]:
        """The numbers of rounds above `start` after which it refits. They are frequent again once boxes change."""
        age, window = start - self.changed, WINDOWS[self.remembers[0]]
        while True:
            every = max(1, (1 << min(age, window).bit_length() >> 1) // self.per_doubling)
            yield self.changed + (age := (age // every + 1) * every)

    def steady(self, blank: Stretch) -> float:
        return next(self._due(blank.start)) - 1

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        (orders, limits), window = (self.order[:, None], self.limits[:, None]), WINDOWS[self.remembers[0]]
        due = [] if stretch.peek else list(itertools.takewhile(stretch.numbers.stop.__ge__, self._due(stretch.start)))
        if due:
            ring, ends = history.rings[self.remembers[0]], np.array(due)
            filled = history.before(stretch, host.send(ends - 1 - stretch.start, orders.device)).clamp(max=ring.window)
            sizes = tuple(np.minimum(ends, window).tolist())
            depth = orders.shape[-1] if stretch.timeline.plain else self.depth
            rows = Window(ring.rows, ring.needs, filled.int(), sizes, stretch.timeline.table, depth)
            new_orders, new_limits = self.fit(rows, stretch)
            orders, self.order = torch.cat([orders, new_orders], 1), new_orders[:, -1].clone()
            if new_limits is not None:
                limits, self.limits = torch.cat([limits, new_limits], 1), new_limits[:, -1].clone()
        followed = (
            np.searchsorted(due, np.arange(stretch.start, stretch.numbers.stop), "right")
            if due
            else np.zeros(stretch.rounds, int)
        )
        plan = Plan(orders[:, :, None], rows=followed)
        return Proposal([plan._replace(limits=limits[:, :, None], stop=OWN) if self.own_stop else plan])
