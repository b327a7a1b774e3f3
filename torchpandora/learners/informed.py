"""Orders that change with what is known of a round beforehand."""

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import LINES, OWN

from ..problem.stretch import Stretch
from ..problem.timeline import in_order
from ..stopping.lines import line_family, line_limits, line_prior, line_stops
from ..stopping.play import paid_for
from .buffers import running, sums
from .history import History
from .proposer import Context, Proposer

# A stop that is too patient loses some openings; one that is too bold may lose the whole price, and a short run may not
# show that. So each line is charged for this many imagined rounds in which a box that it left was free.
_CAUTION = 2.0


class Informed(Proposer):
    """Such an order may be far better or far worse than the others, so it learns a stop line of its own."""

    priced, signed, by_box = ("lines",), ("lines",), (("places", 0),)
    places: Tensor  # [instances, boxes]: summed over the rounds
    lines: Tensor  # [instances, 2, LINES]: what each has paid, and the prices that it took with boxes left
    level: Tensor  # [instances, 2]: the sum of ln(1 + cheapest price), and the rounds in it
    family: Tensor
    prior: Tensor

    def __init__(self, c: Context) -> None:
        super().__init__()
        self.register_buffer("places", torch.zeros_like(c.like, dtype=torch.int64))
        self.register_buffer("lines", sums(c.like, 2, LINES))
        self.register_buffer("level", sums(c.like, 2))
        self.register_buffer("family", line_family(c.like), persistent=False)
        self.register_buffer("prior", line_prior(c.like), persistent=False)

    def rescale(self, ratio: Tensor) -> None:
        super().rescale(ratio)
        self.level[:, 0] = (self._usual(self.level).expm1() * ratio).log1p() * self.level[:, 1]

    def _usual(self, level: Tensor) -> Tensor:
        return level[..., 0] / level[..., 1].clamp(min=1)

    def _limits(self, order: Tensor, level: Tensor | None, stretch: Stretch) -> Tensor:
        """Those of the line that has paid least so far, at a scale between the usual and the foretold."""
        usable, cheapest = stretch.usable, stretch.survey.cheapest
        levels = running(self.level, torch.stack([cheapest.log1p().where(usable, 0), usable], -1))
        usual = self._usual(levels[:, :-1])
        scale = (usual if level is None else (usual + level) / 2).exp().to(cheapest.dtype)[..., None]
        prices, ahead = stretch.constraint.prices(stretch.values, order), in_order(stretch.foreseen, order).cumsum(-1)
        curves = scale[..., None] * torch.stack([ahead, ahead**1.5], -2)
        stops = line_stops(prices[..., None, :], curves, self.family[0, : LINES // 2]).flatten(-2)
        taken, paid = prices.gather(-1, stops), paid_for(order, stretch.charges).gather(-1, stops)
        excess = (paid + taken - cheapest[..., None]) * stretch.weight[..., None]
        risked = taken.where(stops < order.shape[-1] - 1, 0)
        lines = running(self.lines, torch.stack([excess, risked], 2).where(usable[..., None, None], 0))
        if not stretch.peek:
            self.lines.copy_(lines[:, -1])
            self.level.copy_(levels[:, -1])
        scores = lines[:, :-1, 0] + _CAUTION * lines[:, :-1, 1] / levels[:, :-1, 1:].clamp(min=1) + self.prior
        return line_limits(scale * self.family.T[scores.argmin(-1)], ahead)

    def stopped(self, scores: Tensor, stretch: Stretch, level: Tensor | None = None) -> Plan:
        """The plan that opens boxes by falling `scores` [instances, rounds, boxes], the cheaper first among equals.

        `level` [instances, rounds] foretells ln(1 + cheapest price).
        """
        by_cost = stretch.planned.argsort(dim=-1, stable=True)[:, None].expand(scores.shape)
        order = by_cost.gather(-1, scores.gather(-1, by_cost).argsort(dim=-1, descending=True, stable=True))
        if not stretch.peek:
            ranks = torch.arange(order.shape[-1], device=order.device).expand(order.shape)
            self.places += torch.empty_like(order).scatter_(-1, order, ranks).sum(1)
        return Plan(order.int()[:, :, None], self._limits(order, level, stretch)[:, :, None], OWN)

    def summarise(self, blank: Stretch, history: History) -> list[Plan]:
        """Boxes by their mean place so far."""
        order = self.places.argsort(dim=-1, stable=True)
        return [Plan(order, self._limits(order[:, None], None, blank)[:, 0], OWN)]

    def cells(self, blank: Stretch) -> int:
        return 16 * blank.values.shape[-1] + 16 * LINES
