"""Learning when to stop from the boxes that were opened."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Ladder, Outcome, Tried

from ..backends import operation
from ..problem.stretch import Stretch
from ..problem.timeline import in_order
from ..stopping.lines import line_stops
from ..stopping.play import paid_for
from .buffers import Part, require, running, sums
from .proposer import Heard

RUNGS, _FIRST = 32, 8
_DEEPER = 0.7  # the chance that a trial of more patience goes one rung further


@operation()
def compare_stops(ladder: Ladder, stretch: Stretch, outcome: Outcome, tried: Tried) -> None:
    """Add to the `ladder`, in place, what each rung would have paid above the next."""
    order, totals, (_, kinds, rungs) = outcome.order.long(), outcome.totals[:, :, 0], ladder.excess.shape
    last = torch.full_like(order[..., :1], order.shape[-1] - 1) if tried.revealed else totals[..., 1:2].long() - 1
    numbers = torch.arange(max(order.shape[-1], rungs), device=order.device)
    prices = stretch.constraint.prices(stretch.values, order).where(numbers[: order.shape[-1]] <= last, 0)
    curve = in_order(stretch.foreseen, order).cumsum(-1) ** 1.5
    stops = line_stops(prices, curve, ladder.slopes).minimum(last.clamp(min=0))
    costs = (paid_for(order, stretch.charges) + prices).gather(-1, stops)
    known = (numbers[:rungs] >= tried.lowest[..., None]) & (costs[..., -1:] < math.inf)
    known = known[:, :, None] & ((tried.kind[..., None] == numbers[:kinds]) & tried.followed[..., None])[..., None]
    ladder.excess.copy_(running(ladder.excess, (-costs.diff())[:, :, None].where(known, 0))[:, -1])
    ladder.compared.add_(known.sum(1))


class Patience(Part):
    """A ladder of stops, price <= b paid^1.5, for each kind of order. b rises by √2 a rung, from 1/32.

    A search shows what every less patient rung would have paid. So neighbouring rungs are compared on the same rounds,
    whenever the lower one or one below it was played, and the differences add up to each rung's cost.
    """

    priced = signed = ("excess",)
    excess: Tensor  # [instances, kinds, RUNGS − 1]: what each rung paid above the next, in sum
    compared: Tensor  # and in how many rounds
    best: Tensor  # [instances, kinds]: the rung in force
    ladder: Tensor
    slopes: Tensor
    lean: Tensor  # a made-up round, in which each step away from the first rung costs 1

    def __init__(self, like: Tensor, kinds: int) -> None:
        super().__init__()
        self.register_buffer("excess", sums(like, kinds, RUNGS - 1))
        self.register_buffer("compared", sums(like, kinds, RUNGS - 1))
        self.register_buffer("best", like.new_full((len(like), kinds), _FIRST, dtype=torch.int64))
        ladder = torch.arange(RUNGS, device=like.device)
        self.register_buffer("ladder", ladder[:-1], persistent=False)
        self.register_buffer("slopes", 2 ** (ladder.to(like.dtype) / 2 - 5), persistent=False)
        self.register_buffer("lean", (ladder[:-1] - _FIRST + 0.5).sign().to(like.dtype), persistent=False)

    def check(self) -> None:
        super().check()
        require(self.best < RUNGS, "a stop is off the ladder")

    def rungs(self, kind: Tensor, draws: Tensor, start: int) -> Tensor:
        """The rung to play, like `draws`. A vanishing share of the rounds tries one that is more patient."""
        chance = min(0.5, (start + 1) ** (-1 / 3))
        steps = ((draws / chance).log() / math.log(_DEEPER)).ceil().clamp(min=0).long()
        return (self.best.gather(1, kind.flatten(1)).view_as(kind) - steps).clamp(min=0)

    def limits(self, rungs: Tensor, order: Tensor, foreseen: Tensor) -> Tensor:
        return self.slopes[rungs][..., None] * in_order(foreseen, order).cumsum(-1) ** 1.5

    def marked(self, kind: Tensor, counted: Tensor) -> Tensor:
        """[instances, rounds, kinds]: the kind of each round that is `counted`."""
        return (kind[..., None] == self.ladder[: self.best.shape[1]]) & counted[..., None]

    def observe(self, stretch: Stretch, heard: Heard, kind: Tensor, rung: Tensor) -> None:
        """`kind` and `rung` [instances, rounds] are those of its own plan."""
        tried = Tried(kind, rung.masked_fill(heard.explored | heard.revealed, 0), heard.followed, heard.revealed)
        stretch.backend.run(
            compare_stops, Ladder(self.slopes, self.excess, self.compared), stretch, heard.outcome, tried
        )

    def settle(self) -> None:
        """Put the cheapest rung in force. Without evidence, that is the first."""
        rises = (self.lean - self.excess) / (self.compared + 1)
        self.best = torch.nn.functional.pad(rises.cumsum(-1), (1, 0)).argmin(-1)
