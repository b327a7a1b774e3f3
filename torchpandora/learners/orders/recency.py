"""Orders that follow the latest rounds, for data that drifts or switches."""

import torch
from torch import Tensor

from ... import backends
from ...rounding.plan import Plan
from ..stretch import Proposer, Stretch


class Recency(Proposer):
    """Sort by a score that fades by `fade` a round and gains 1 for each useful box that a search would take.

    Useful boxes further down gain `keep`, `keep`², and so on. With both 0 this is move-to-front.
    """

    order: Tensor
    scores: Tensor  # by place in the order

    def __init__(self, like: Tensor, fade: float, keep: float) -> None:
        super().__init__()
        self.fade, self.keep = fade, keep
        boxes = torch.arange(like.shape[-1], dtype=torch.int32, device=like.device)
        self.register_buffer("order", boxes.repeat(len(like), 1))
        self.register_buffer("scores", torch.zeros_like(like))

    def propose(self, stretch: Stretch) -> tuple[list[Plan], None]:
        orders = self.order.new_empty(stretch.values.shape)
        if stretch.backend == "numba":
            rounds = stretch.useful, stretch.quota, stretch.usable
            backends.kernels("numba", "recency").follow(self.scores, self.order, *rounds, self.fade, self.keep, orders)
            return [Plan(orders[:, :, None])], None
        for r in range(stretch.rounds):
            orders[:, r] = self.order
            useful, usable = stretch.useful[:, r].gather(-1, self.order.long()), stretch.usable[:, r, None]
            surplus = (useful.cumsum(-1) - stretch.quota[:, r, None]).clamp(min=0).to(self.scores.dtype)
            scores = self.fade * self.scores + self.keep**surplus * useful
            scores, places = scores.where(scores > 1e-20, 0).sort(dim=-1, descending=True, stable=True)
            self.order = self.order.gather(-1, places).where(usable, self.order)
            self.scores = scores.where(usable, self.scores)
        return [Plan(orders[:, :, None])], None
