"""What Thompson sampling knows of the boxes, and of its kinds of order."""

import math
from collections.abc import Collection

import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Counts, Forgetting, StopState
from torchpandora_kernels.constants import LOG_STEPS

from ....problem.stretch import Stretch
from ...learned_stop import LearnedStop
from ...state import running, sums
from ..base import Context, Observation
from ..contextual.relevance import Relevance
from .hit_rates import HitCounts, forget_hits
from .spending import Spending

KINDS = ("rates", "neighbours", "advice")  # of order


class Posterior(HitCounts):
    """The hit counts and, for each kind of order, a learned stop and a fading record of what it has paid."""

    in_cost_units = ("paid",)
    rounds: Tensor  # [instances, kinds]
    paid: Tensor  # above the floor
    squares: Tensor  # of those costs

    def __init__(self, context: Context) -> None:
        super().__init__(context.like)
        self.keep(**{name: sums(context.like, len(KINDS)) for name in ("rounds", "paid", "squares")})
        self.stops: dict[str, LearnedStop] = nn.ModuleDict()  # type: ignore[assignment]
        self.spending: Spending | None = None
        self.relevance: Relevance | None = None

    def rescale(self, ratio: Tensor) -> None:
        super().rescale(ratio)
        self.squares *= ratio[:, None] ** 2

    def forget(self, before: "Posterior", tuning: Forgetting, stretch: Stretch) -> tuple[Tensor, Tensor]:
        """See `forget_hits`."""
        counts = self.as_tuple(Counts), before.as_tuple(Counts)
        stops = self.stops["rates"].as_tuple(StopState), before.stops["rates"].as_tuple(StopState)
        return stretch.backend.run(forget_hits, *counts, *stops, tuning)

    def floor_of_one(self, stretch: Stretch) -> Tensor:
        """The floor of one box's value, [instances]; inf until a price has been seen."""
        floor = self.stops["rates"].floor
        return floor if stretch.rank == 1 else floor / stretch.rank

    def marks(self, stretch: Stretch, opened: Tensor) -> Tensor:
        """[instances, rounds, boxes]: 1 for a box that was useful among those opened, −1 for the others opened."""
        values = stretch.values.where(opened, math.inf)
        level = self.log_values.sum(-1) / (self.selected.sum(-1).clamp(min=1) * LOG_STEPS)
        typical = self.floor_of_one(stretch) + level.exp()
        hit = stretch.constraint.useful(values) & (values <= typical[:, None, None])
        return (2 * hit - 1).to(values.dtype) * opened

    def may_ignore(self, features: Tensor | None) -> bool:
        """Where costs vary, a few timeouts would decide whether features help, so they are always used."""
        return features is None or self.relevance is None

    def cheapest_kind(self, noise: Tensor, offered: Collection[str]) -> Tensor:
        """The kind whose mean cost, drawn from a normal posterior with a pooled variance, is least."""
        rounds, paid, squares = (part[:, None] for part in (self.rounds, self.paid, self.squares))
        count = rounds.sum(-1, keepdim=True)
        mean = paid.sum(-1, keepdim=True) / count.clamp(min=1)
        scatter = squares.addcdiv(paid**2, rounds.clamp(min=1e-9), value=-1).clamp(min=0).sum(-1, keepdim=True)
        variance = (scatter.addcmul(mean, mean) + 1e-9) / (count + 1)
        weight = rounds + 0.1  # a tenth of a round at the mean of all
        drawn = (paid.add(mean, alpha=0.1) / weight).addcmul((variance / weight).sqrt(), noise)
        for kind in set(KINDS) - set(offered):
            drawn[..., KINDS.index(kind)].fill_(math.inf)
        return drawn.argmin(-1)

    def record(self, seen: Observation, counted: Tensor, before: "Posterior") -> None:
        """Add the `counted` rounds' costs to their kinds. As in the mixture, a selection counts up to the ceiling."""
        assert seen.kinds is not None
        totals, stop = seen.outcome.totals[:, :, 0], before.stops["rates"]
        cost = totals.spent + (totals.cost - totals.spent - stop.floor[:, None]).clamp(0, stop.headroom)
        mine = (seen.kinds[..., None] == torch.arange(len(KINDS), device=cost.device)) & counted[..., None]
        paid = cost[..., None].to(self.paid.dtype).where(mine, 0)
        self.rounds.copy_(running(self.rounds, mine)[:, -1])
        self.paid.copy_(running(self.paid, paid)[:, -1])
        self.squares.copy_(running(self.squares, paid**2)[:, -1])
