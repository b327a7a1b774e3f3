"""Following the best of several candidate plans, and learning where to stop."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .. import backends
from ..problem.matroids import UniformMatroid
from ..problem.randomness import Purpose, derive, unit
from ..rounding.plan import Plan
from ..stopping.lines import line_grid, line_prior
from ..stopping.play import play
from .stretch import Stretch

# AdaHedge's rate times this. Its regret bound grows by a constant; it settles on a clear leader sooner.
EAGERNESS = 16.0


class Mixture(nn.Module):
    """AdaHedge (de Rooij, van Erven, Grünwald and Koolen 2014) over candidates, each scored on every shown round.

    Candidates without limits of their own share one stop line: the line of `stopping.lines` that has cost
    them least so far, at the scale of the geometric mean of 1 + the cheapest price. Candidate c is
    handicapped by `doubts[c]` times the round's margin, which says where to start and what must be proved.
    """

    grid: Tensor
    standings: Tensor  # each candidate's cost above the best one's
    lines: Tensor  # the same for the lines
    tally: Tensor  # the summed mixability gap, the mean of ln(1 + cheapest price), the rounds scored

    def __init__(self, like: Tensor, doubts: Sequence[float]) -> None:
        super().__init__()
        self.doubts = tuple(doubts)
        self.register_buffer("grid", line_grid(like.shape[-1], like), persistent=False)
        self.register_buffer("standings", like.new_zeros(len(like), len(doubts)))
        self.register_buffer("lines", line_prior(like).repeat(len(like), 1))
        self.register_buffer("tally", like.new_tensor([1e-3, 0, 0]).repeat(len(like), 1))

    def leader(self, margin: float) -> Tensor:
        return (self.standings + margin * self.standings.new_tensor(self.doubts)).argmin(-1)

    def line(self) -> Tensor:
        """[instances, n]: the limits of the learned stop."""
        return self.tally[:, 1:2].exp() * self.grid.T[self.lines.argmin(-1)]

    def mix(self, stretch: Stretch, plans: list[Plan], margin: Tensor) -> tuple[Plan, Tensor]:
        """The plan that each sample follows, and whose it is [instances, rounds, samples]. `margin` is [rounds]."""
        instances, rounds, n = stretch.values.shape
        shape = instances, rounds, stretch.samples, n
        order, limits = stretch.values.new_empty(shape, dtype=torch.int32), stretch.values.new_empty(shape)
        picks = stretch.quota.new_empty(shape[:-1])
        grid, doubts = self.grid, self.tally.new_tensor(self.doubts)
        rate = EAGERNESS * math.log(max(2, len(plans)))
        if stretch.backend == "numba" and isinstance(stretch.matroid, UniformMatroid):
            state = self.standings, self.lines, self.tally
            shown = stretch.values, stretch.weight * stretch.usable, stretch.quota, stretch.cheapest
            draws = derive(stretch.keys, Purpose.MIXTURE), stretch.start
            mix = backends.kernels("numba", "mixture").mix
            mix(state, shown, draws, plans, (grid, doubts, margin, rate), (order, limits, picks))
            return Plan(order, limits), picks

        draws_ = unit(stretch.sample_keys(Purpose.MIXTURE), grid.dtype)
        learned = torch.tensor([plan.limits is None for plan in plans], device=grid.device)
        for r in range(rounds):
            line = self.line()[:, None]
            orders = torch.stack([plan.order[:, r].long().expand(-1, *shape[2:]) for plan in plans], 1)
            stops = torch.stack(
                [(line if p.limits is None else p.limits[:, r]).expand(-1, *shape[2:]) for p in plans], 1
            )
            behind = self.standings + margin[r] * doubts
            behind, eta = behind - behind.amin(-1, keepdim=True), rate / self.tally[:, :1]
            ladder = (-eta * behind).exp().cumsum(-1)
            picks[:, r] = (ladder[:, None, :-1] < (draws_[:, r] * ladder[:, -1:])[..., None]).sum(-1)
            index = picks[:, r, None, :, None].expand(-1, 1, -1, n)
            order[:, r], limits[:, r] = orders.gather(1, index)[:, 0], stops.gather(1, index)[:, 0]

            prices = stretch.matroid._at(slice(None), r)._prices(stretch.values[:, r, None], orders[:, :, 0])
            weight, cheapest = stretch.weight[:, r, None], stretch.cheapest[:, r, None]
            loss = weight * (play(prices, stops[:, :, 0])[..., 0] - cheapest)
            scaled = self.tally[:, 1, None, None, None].exp() * grid.T
            by_line = play(prices[:, :, None], scaled)[..., 0] - cheapest[..., None]
            by_line = weight * by_line.where(learned[:, None], 0).sum(1)
            self._learn(stretch.usable[:, r, None], behind, eta, loss, by_line, cheapest)
        return Plan(order, limits), picks

    def _learn(
        self, usable: Tensor, behind: Tensor, eta: Tensor, loss: Tensor, by_line: Tensor, cheapest: Tensor
    ) -> None:
        log_weights = (-eta * behind).log_softmax(-1)
        mix_loss = -(log_weights - eta * loss).logsumexp(-1, keepdim=True) / eta
        gap = ((log_weights.exp() * loss).sum(-1, keepdim=True) - mix_loss).clamp(min=0)
        total, level, count = self.tally.split(1, -1)
        tally = torch.cat([total + gap, level + (cheapest.log1p() - level) / (count + 1), count + 1], -1)
        standings, lines = self.standings + loss, self.lines + by_line
        self.standings = (standings - standings.amin(-1, keepdim=True)).where(usable, self.standings)
        self.lines = (lines - lines.amin(-1, keepdim=True)).where(usable, self.lines)
        self.tally = tally.where(usable, self.tally)
