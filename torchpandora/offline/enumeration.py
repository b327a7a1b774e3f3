"""The best order by enumeration, where that is cheap."""

import itertools
import math

import torch
from torch import Tensor

from .scenarios import Scenarios, all_subsets

_WORK = 3e7


def _uncovered(scenarios: Scenarios) -> Tensor | None:
    """For each subset, the share of the rounds that it does not serve; None if that is too much work."""
    n = scenarios.n
    if scenarios.constraint.one_box and n <= 20:
        # A round is uncovered by exactly the subsets of its useless boxes: a superset sum.
        codes = (scenarios.values.isinf() * 2 ** torch.arange(n)).sum(-1)
        table = scenarios.shares.new_zeros(2**n).index_add_(0, codes, scenarios.shares)
        for box in range(n):
            halves = table.view(-1, 2, 2**box)
            halves[:, 0] += halves[:, 1]
        return table
    if n <= 20 and 2**n * scenarios.values.numel() <= _WORK:
        return scenarios.mean(scenarios.set_prices(all_subsets(n)).isinf().double())
    return None


def _by_subsets(uncovered: Tensor, n: int) -> Tensor:
    """Set cover: an order pays the sum of what its prefixes leave uncovered, a shortest path over subsets."""
    codes, members = torch.arange(2**n), 2 ** torch.arange(n)
    sizes = sum(((codes >> box) & 1 for box in range(n)), torch.zeros_like(codes))
    remaining, best = torch.full_like(uncovered, math.inf), torch.zeros_like(codes)
    remaining[-1] = 0
    for size in reversed(range(n)):
        layer = codes[sizes == size]
        # Adding a box that is there already leads to this layer, which is still inf.
        cost, best[layer] = remaining[layer[:, None] | members].min(-1)
        remaining[layer] = cost + uncovered[layer]
    order, code = [], 0
    for _ in range(n):
        order.append(int(best[code]))
        code |= 1 << order[-1]
    return torch.tensor(order)


def exact_order(scenarios: Scenarios) -> Tensor | None:
    """An optimal order, or None if the instance is too large to enumerate."""
    n = scenarios.n
    if scenarios.cover and (uncovered := _uncovered(scenarios)) is not None:
        return _by_subsets(uncovered, n)
    if n > 8 or math.factorial(n) * scenarios.values.numel() > 10 * _WORK:
        return None
    sets = all_subsets(n)
    totals = (sets.sum(-1) + scenarios.set_prices(sets)).T.contiguous()
    orders = torch.tensor(list(itertools.permutations(range(n))))
    pieces = (2**orders).cumsum(-1).split(max(1, 2**22 // scenarios.values.numel()))
    return orders[torch.cat([scenarios.mean(totals[prefixes].amin(1).T) for prefixes in pieces]).argmin()]
