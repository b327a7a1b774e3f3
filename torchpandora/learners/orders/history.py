"""Orders that are fitted afresh, now and then, to a window of past rounds."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import backends
from ...rounding.plan import Plan
from ..stretch import Proposer, Stretch


class Refitted(Proposer):
    """Keeps the last `window` usable rounds, and refits `per_doubling` times as the rounds double.

    The work of all refits is then a constant times that of the last.
    """

    growing = ("rows", "needs")
    window: int
    per_doubling: int
    kernel: str
    rows: Tensor
    needs: Tensor
    count: Tensor
    order: Tensor
    limits: Tensor

    def __init__(self, like: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        instances, n = like.shape
        boxes = torch.arange(n, dtype=torch.int32, device=like.device).repeat(instances, 1)
        self.register_buffer("rows", like.new_zeros(instances, 0, n, dtype=dtype))
        self.register_buffer("needs", like.new_zeros(instances, 0, dtype=torch.int32))
        self.register_buffer("count", like.new_zeros(instances, dtype=torch.int64))
        self.register_buffer("order", boxes)
        self.register_buffer("limits", (boxes + 1).to(like.dtype))

    def _fit(self, rows: Tensor, needs: Tensor, filled: Tensor, rank: int) -> None:
        """Set `order` and `limits` from rows [instances, H, n], of which `filled` [instances, H] count."""
        raise NotImplementedError

    def _advance(self, stretch: Stretch, rows: Tensor, own_stop: bool, *parameters: Any) -> Plan:
        if stretch.peek:
            return Plan(self.order[:, None, None], self.limits[:, None, None] if own_stop else None)
        done = np.arange(stretch.start + 1, stretch.start + stretch.rounds + 1)
        octave = 2 ** np.floor(np.log2(np.minimum(done, self.window))).astype(np.int64)
        due = done % np.maximum(1, octave // self.per_doubling) == 0
        self._reserve(min(self.window, 2 * int(octave[-1])))
        order = self.order.new_empty(rows.shape)
        limits = self.limits.new_empty(*rows.shape[:2], rows.shape[2] * own_stop)

        if stretch.backend == "numba":
            state = self.limits, self.order, self.rows, self.needs, self.count
            run = getattr(backends.kernels("numba", "history"), self.kernel)
            run(
                *state,
                rows,
                stretch.quota,
                stretch.usable,
                due,
                order,
                limits,
                stretch.matroid.rank,
                *parameters,
            )
        else:
            everyone = torch.arange(len(rows), device=rows.device)
            for r in range(stretch.rounds):
                order[:, r], limits[:, r] = self.order, self.limits[:, : limits.shape[-1]]
                usable, place = stretch.usable[:, r], (everyone, self.count % self.rows.shape[1])
                self.rows[place] = rows[:, r].where(usable[:, None], self.rows[place])
                self.needs[place] = stretch.quota[:, r].int().where(usable, self.needs[place])
                self.count += usable
                if due[r]:
                    size = min(self.window, int(done[r]))
                    filled = torch.arange(size, device=rows.device) < self.count[:, None]
                    self._fit(self.rows[:, :size], self.needs[:, :size], filled, stretch.matroid.rank)
        return Plan(order[:, :, None], limits[:, :, None] if own_stop else None)
