"""k boxes, or k_p from each part of a partition.

    g(x) = min over w in [0, 1]^n with Σ w >= k of  τ_1 + Σ_t (τ_{t+1} − τ_t) (1 − y_t) + Σ c_i w_i,

where τ_t is the time of slot t, and y_t is the largest y <= 1 with Σ_i min(X_it, w_i, y) >= k y, in every part.
Any w gives an upper bound.
Any cuts y_t <= Σ_i α_it min(X_it, w_i) + β_t give a lower bound, since the minimum over w is then a
fractional knapsack. The solver averages the best replies of w and the cuts to each other. When all values
are 0 or inf, w = 1 is optimal and the first pass is the closed form.
"""

import math

import torch
from torch import Tensor

from ..problem import host
from .result import Relaxation, nearly_one

_TIE = 1e-5


def cuts(capacity: Tensor, members: Tensor, quotas: Tensor, largest: int) -> tuple[Tensor, Tensor]:
    """y [N, slots] and the α [N, boxes, slots] of a tight cut, given capacity = min(X, w).

    y is the least over j < k of (the part's capacity without its j largest boxes) / (k − j).
    """
    inside = capacity[:, None] * members[:, :, None]
    top, boxes = inside.topk(largest, dim=2)
    removed = torch.arange(largest, device=capacity.device)[:, None]
    room = quotas[:, :, None, None] - removed
    ratio = (inside.sum(2, keepdim=True) - (top.cumsum(2) - top)) / room
    ratio = ratio.where(room > 0, math.inf).flatten(1, 2)
    y = ratio.amin(1)
    # Of cuts that tie but for rounding, take the first.
    best = (ratio * nearly_one(y.dtype) <= y[:, None].clamp(min=0)).int().argmax(1)
    part, j = best // largest, best % largest
    boxes = boxes.gather(1, part[:, None, None].expand(-1, 1, largest, -1))[:, 0]
    kept = members[part].mT.to(capacity.dtype)
    kept = kept.scatter(1, boxes, kept.gather(1, boxes) * (removed >= j[:, None]))
    y = y.clamp(min=0).where(y < nearly_one(y.dtype), 1)
    return y, kept * ((y < 1) / (quotas.gather(1, part) - j))[:, None]


def _level(x: Tensor, worth: Tensor, members: Tensor, quotas: Tensor, floor: Tensor) -> Tensor:
    """[N, parts]: the least level in [floor, 0] at which a part's cells with worth + level >= 0 hold its quota."""
    ranked, cells = worth.flatten(1).sort(dim=-1, descending=True, stable=True)
    held = (x.flatten(1).gather(1, cells)[:, None] * members[:, cells // x.shape[-1]].transpose(0, 1)).cumsum(-1)
    last = (held < quotas[..., None].to(x.dtype) * nearly_one(x.dtype)).sum(-1).clamp(max=ranked.shape[1] - 1)
    return (-ranked.gather(1, last)).clamp(max=0).maximum(floor)


def _fill(x: Tensor, margin: Tensor, members: Tensor, quotas: Tensor) -> Tensor:
    """w: every cell of positive `margin`, and an equal share of those at 0, up to the quota."""
    sure, most = (x.where(margin >= edge, 0).sum(-1) for edge in (_TIE, -_TIE))
    least, room = ((w[:, None] * members).sum(-1) for w in (sure, most - sure))
    share = ((quotas - least) / room.clamp(min=1e-12)).clamp(0, 1)
    return sure.lerp(most, (share[..., None] * members).sum(1))


def relax_quota(
    x: Tensor,
    values: Tensor,
    times: Tensor,
    total: Tensor | float,
    members: Tensor,
    quotas: Tensor,
    largest: int,
    gap: float,
    budget: int,
) -> Relaxation:
    """`members` [parts, boxes] marks the parts, `quotas` [N, parts] holds their k, at most `largest`.

    `times` [N or 1, slots] are the slots', and `total`, a number or [N, 1], is what opening every box costs.
    """
    n, horizon, waits = x.shape[-2], times[:, -1], torch.nn.functional.pad(times.diff(), (0, 1))
    far = total + 1
    ranked, boxes = values[:, None].where(members, math.inf).sort(dim=-1, stable=True)
    chosen = torch.arange(n, device=x.device) < quotas[..., None]
    cheapest = ranked.where(chosen, 0).sum((1, 2))
    solvable = cheapest.isfinite()
    dearest = ranked.gather(-1, quotas[..., None] - 1)[..., 0].nan_to_num(0, 0)

    # Costs are measured from each part's k-th value. A box far below it is always used, far above it never.
    cost = (values - (dearest[..., None] * members).sum(1)).where(members.any(0), math.inf)
    cost = cost.clamp(min=-far).clamp(max=far).where(solvable[:, None], far)
    surcharge = dearest.clamp(max=far)
    basis = torch.zeros_like(ranked).scatter(-1, boxes, chosen.to(x.dtype)).sum(1)
    base = (cost * basis).sum(-1)
    w = basis.where((values > 0) | ~members.any(0), 1)

    if priced := host.pending(surcharge > 0):
        # A box delays the whole selection by about 1 / √k of its time. The best reply to that is a good start.
        worth = (times[:, -1:] - times)[:, None] * quotas.sum(-1)[:, None, None].to(x.dtype).rsqrt() - cost[..., None]
        level = _level(x, worth, members, quotas, -times[:, -1:].expand(surcharge.shape))
        start = _fill(x, worth + (level[..., None] * members).sum(1)[..., None], members, quotas)
        w = start.where(((surcharge[..., None] > 0) & members).any(1), w)

    mass = x.cumsum(-1)
    upper, lower = torch.full_like(base, math.inf), torch.full_like(base, -math.inf)
    alpha, beta, gain = torch.zeros_like(x), torch.zeros_like(base), torch.zeros_like(x)
    active, usage = solvable, w
    for step in range(budget):
        y, cut = cuts(torch.minimum(mass, w[..., None]), members, quotas, largest)
        extra = ((w[:, None] * members).sum(-1) - quotas).clamp(min=0)
        value = horizon - (y * waits).sum(-1) + (cost * w).sum(-1) + (surcharge * extra).sum(-1) - base
        rate = 4 / (step + 4)
        alpha, beta = alpha.lerp(cut * waits[:, None], rate), beta.lerp(((y >= 1) * waits).sum(-1), rate)

        worth = alpha.flip(-1).cumsum(-1).flip(-1) - cost[..., None]
        level = _level(x, worth, members, quotas, -surcharge) if priced else surcharge
        margin = worth + (level[..., None] * members).sum(1)[..., None]
        trial = margin.clamp(min=0)
        bound = horizon - beta + (level * quotas).sum(-1) - (x * trial).sum(-1).sum(-1) - base

        better = active & (bound > lower)
        usage = w.where((active & (value < upper))[:, None], usage)
        upper, lower = upper.where(~active, upper.minimum(value)), bound.where(better, lower)
        gain = trial.where(better[:, None, None], gain)
        active = active & (upper - lower > gap * upper)
        if step % 4 == 0 and not host.pending(active):
            break
        w = w.lerp(_fill(x, margin, members, quotas), 4 / (step + 5))
    error = (upper - lower).clamp(min=0).where(solvable, 0)
    return Relaxation(cheapest + upper.where(solvable, 0), -gain, error, usage * solvable[:, None])
