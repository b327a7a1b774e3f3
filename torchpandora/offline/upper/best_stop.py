"""The playable benchmark: a fixed order with a limit on the price at each step, both fitted in hindsight.

The scenario-aware stop looks into boxes that it never opens, so with values no learner's regret against it tends to 0.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Window

from ...learners.experts.fitted.weitzman import fit_weitzman
from ...problem import host
from ...problem.costs import LEAST_SHARE
from ...problem.stretch import Stretch
from ...problem.timeline import in_order
from ..batch import Batch, sum_in_order
from ..greedy_order import mean_charges
from ..solution import Solution, benchmark_cost

_MOST_ROUNDS, _MOST_CELLS = 2**16, 2**22  # of an instance, that are fitted to
_SWEEPS = 3
_ROOM = 1.001
_WEITZMAN_DEPTH = 32
_BYTES = 96


def fit_limits(prices: Tensor, totals: Tensor, solvable: Tensor) -> Tensor:
    """The limits [N, steps] for the price and the total cost after each step [N, steps, rounds]. The last is inf.

    From the last step to the first, each limit becomes the best for the rounds that reach it, given the others. That
    is one running sum over the rounds, by rising price. No sweep raises the cost.
    """
    ranked, rounds = prices.sort(dim=-1, stable=True)
    # A limit cannot part equal prices, or take one that is infinite.
    following = torch.nn.functional.pad(ranked[..., 1:], (0, 1), value=math.inf)
    ends = ranked < following
    # It lies a little above the price, which another order of summing may round upwards.
    roomy = torch.minimum(ranked * _ROOM, (ranked + following) / 2)
    roomy = roomy.where(roomy < following, ranked)
    limits = torch.zeros_like(prices[..., 0])
    limits[:, -1].fill_(math.inf)
    for _ in range(_SWEEPS):
        stops = prices <= limits[..., None]
        reaches = (stops.cumsum(1, dtype=torch.int32) == stops) & solvable[:, None] & (prices < math.inf)
        later = totals[:, -1]
        for step in reversed(range(prices.shape[1] - 1)):
            saved = (later - totals[:, step]).where(reaches[:, step], 0).gather(-1, rounds[:, step])
            best, place = saved.cumsum(-1, dtype=torch.float64).where(ends[:, step], 0).max(-1, keepdim=True)
            limits[:, step, None] = roomy[:, step].gather(-1, place).where(best > 0, 0)
            later = totals[:, step].where(prices[:, step] <= limits[:, step, None], later)
    return limits


def _with_limits(stretch: Stretch, order: Tensor) -> Solution:
    """Above 32 boxes, the steps of a slot share the limit that was fitted at the end of the slot before."""
    ends = torch.tensor(stretch.timeline.edges[1:], device="cpu").long() - 1
    fitted = (torch.searchsorted(ends, torch.arange(order.shape[1], device="cpu"), right=True) - 1).numpy()
    prices = stretch.constraint.prices(stretch.values, order[:, None].expand(stretch.values.shape))
    totals = prices + in_order(stretch.costs, order[:, None]).cumsum(-1)
    at_ends = (
        part.index_select(-1, host.send(ends.numpy(), order.device)).mT.contiguous() for part in (prices, totals)
    )
    return Solution(order, limits=fit_limits(*at_ends, stretch.usable)[:, host.send(fitted, order.device)])  # type: ignore[call-arg]


def _weitzman_orders(group: Batch, stretch: Stretch) -> Iterator[Tensor]:
    """By reservation values, alone and conditional, which suit a stop that is played."""
    costs = mean_charges(group)
    costs = costs.maximum(LEAST_SHARE * costs.amax(1, keepdim=True)).to(group.dtype).contiguous()
    solvable_first = (~stretch.usable).byte().argsort(dim=1, stable=True)
    index = solvable_first[..., None].expand(stretch.values.shape)
    rows = stretch.values.gather(1, index)
    charges = stretch.costs.gather(1, index).clamp(min=0) if group.data.extras.varies else rows[:0]
    filled = stretch.usable.sum(1, keepdim=True).int()
    for depth in (0, _WEITZMAN_DEPTH):
        window = Window(rows, stretch.needs.gather(1, solvable_first), filled, (group.rounds,), costs, depth, charges)
        yield group.backend.run(fit_weitzman, window, stretch.constraint.rank)[0][:, 0].long()


def best_playable(batch: Batch, start: Tensor, with_others: bool = True) -> Solution:
    """The best of the orders `start` and, `with_others`, Weitzman's two, each with fitted limits.

    In set cover, every search ends at its first selection, and `start` is kept.
    """
    order = start.clone()
    limits = torch.full_like(order, math.inf, dtype=batch.dtype)
    for index, with_values in batch.where(~batch.is_cover):
        sample = with_values.sample(min(_MOST_ROUNDS, max(1, _MOST_CELLS // batch.n)))
        for some in sample.groups(_BYTES):
            group, places = sample.at(some).held(), index[some]
            stretch = group.read(slice(None))
            least = torch.full_like(places, math.inf, dtype=torch.float64)
            for candidate in (start[places], *(_weitzman_orders(group, stretch) if with_others else ())):
                fitted = _with_limits(stretch, candidate)
                cost = sum_in_order(benchmark_cost(stretch, fitted).where(stretch.usable, 0))
                better = (cost < least)[:, None]
                assert fitted.limits is not None
                order[places] = candidate.where(better, order[places])
                limits[places] = fitted.limits.where(better, limits[places])
                least = least.minimum(cost)
    return Solution(order, limits=limits)
