"""The best order by enumeration, where that is cheap."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from .scenarios import Scenarios, all_subsets

_WORK = 3e7


def _unserved_charges(scenarios: Scenarios) -> Tensor | None:
    """For each subset, the mean charges [2^n, n] of the rounds that it does not serve; None if that is too much work.

    If charges are the same in every round, it is their share [2^n, 1].
    """
    n, fixed = scenarios.n, scenarios.charges.ndim == 1
    terms = scenarios.shares[:, None] * (1 if fixed else scenarios.charges)
    if scenarios.constraint.one_box and n <= (20 if fixed else 17):
        # A round is uncovered by exactly the subsets of its useless boxes: a superset sum.
        codes = (scenarios.values.isinf() * 2 ** torch.arange(n)).sum(-1)
        table = terms.new_zeros(2**n, terms.shape[1]).index_add_(0, codes, terms)
        for box in range(n):
            halves = table.view(-1, 2, 2**box * terms.shape[1])
            halves[:, 0] += halves[:, 1]
        return table
    if n <= 20 and 2**n * scenarios.values.numel() <= _WORK:
        unserved = scenarios.set_prices(all_subsets(n)).isinf().double()
        return torch.from_numpy(np.einsum("sk,si->ki", unserved.numpy(), terms.numpy()))
    return None


def _by_subsets(unserved: Tensor, scenarios: Scenarios) -> Tensor:
    """Set cover: a box is paid for in the rounds that those before it leave unserved. It is a shortest path."""
    n, scale = scenarios.n, scenarios.charges if scenarios.charges.ndim == 1 else 1
    codes, members = torch.arange(2**n), 2 ** torch.arange(n)
    sizes = sum(((codes >> box) & 1 for box in range(n)), torch.zeros_like(codes))
    remaining, best = torch.full_like(unserved[:, 0], math.inf), torch.zeros_like(codes)
    remaining[-1] = 0
    for size in reversed(range(n)):
        layer = codes[sizes == size]
        # Adding a box that is there already leads to this layer, which is still inf.
        remaining[layer], best[layer] = (remaining[layer[:, None] | members] + unserved[layer] * scale).min(-1)
    order, code = [], 0
    for _ in range(n):
        order.append(int(best[code]))
        code |= 1 << order[-1]
    return torch.tensor(order)


def exact_order(scenarios: Scenarios) -> Tensor | None:
    """An optimal order, or None if the instance is too large to enumerate."""
    n = scenarios.n
    if scenarios.cover and (unserved := _unserved_charges(scenarios)) is not None:
        return _by_subsets(unserved, scenarios)
    if n > 8 or math.factorial(n) * scenarios.values.numel() > 10 * _WORK:
        return None
    sets = all_subsets(n)
    totals = (scenarios.set_charges(sets) + scenarios.set_prices(sets)).T.contiguous()
    orders = torch.tensor(list(itertools.permutations(range(n))))
    pieces = (2**orders).cumsum(-1).split(max(1, 2**22 // scenarios.values.numel()))
    return orders[torch.cat([scenarios.mean(totals[prefixes].amin(1).T) for prefixes in pieces]).argmin()]
