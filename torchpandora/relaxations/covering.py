"""A batched solver for linear programs over copies of a matroid's base polytope P.

    minimise  <fee, w> + Σ_b [<cost_b, U_b> + fine_b (1 − y_b)]
    where     U_b ∈ y_b P,   y_b <= 1 (= 1 in a forced block),   U_b <= min(cap_b, w).

The matroid relaxation has a block for each time, and LP-NA one for each scenario. Each U_b is a mixture q_b
of bases from a shared pool. A primal-dual interior-point step improves the mixtures; the greedy algorithm
then turns its multipliers into a lower bound and into new bases for the pool. First-order methods need
thousands of greedy calls on this program, where this needs a few dozen.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.constants import CENTRING, pool_size

from ..problem import host
from ..problem.checks import wide
from ..problem.constraints import Constraint

_CELLS = 2**22  # in the largest temporary, which bounds the instances solved at once


class Covering(NamedTuple):
    upper: Tensor
    lower: Tensor
    w: Tensor
    multipliers: Tensor  # of U <= cap, [N, blocks, boxes]


class _Side(NamedTuple):
    """The non-negative primal variables, or the dual variables complementary to them."""

    mixture: Tensor  # q, and its reduced cost
    under_cap: Tensor  # cap − U, and μ
    under_w: Tensor  # w − U, and ν
    w: Tensor  # w, and its reduced cost
    headroom: Tensor  # 2 − w, which keeps a free box's w bounded


def _solve(matrix: Tensor) -> Tensor:
    """The inverse of a positive definite matrix, without a check that would wait for the device."""
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    ridge = 100 * torch.finfo(matrix.dtype).eps
    factor = torch.linalg.cholesky_ex(matrix * (1 + ridge * eye)).L
    half = torch.linalg.solve_triangular(factor, eye, upper=False)
    return half.mT @ half


def _newton(x: _Side, z: _Side, pool: Tensor, allowed: Tensor, cap: Tensor) -> tuple[_Side, _Side]:
    """Newton's direction towards x z = barrier. Blocks are eliminated one by one, leaving a system in w."""
    pairs = allowed.sum((1, 2)) + 2 * cap[0].numel() + 2 * cap.shape[-1]
    barrier = CENTRING * sum((a * b).flatten(1).sum(1) for a, b in zip(x, z, strict=True)) / pairs
    # Each pair moves by Δx = h − d Δz.
    d = _Side(*(a / b for a, b in zip(x, z, strict=True)))
    h = _Side(*(barrier.view(-1, *[1] * (a.ndim - 1)) / b - a for a, b in zip(x, z, strict=True)))
    h_q = h.mixture * allowed

    used, weight, centre = x.mixture @ pool, d.mixture.sum(-1, keepdim=True), d.mixture @ pool
    missing = 1 - (x.mixture + h_q).sum(-1, keepdim=True)
    pull_cap = (h.under_cap + x.under_cap + used - cap) / d.under_cap
    pull_w = (h.under_w + x.under_w + used - x.w[:, None]) / d.under_w
    pull, both = pull_cap + pull_w, d.under_cap + d.under_w
    softness, share = d.under_cap * d.under_w / both, d.under_cap / both

    deviation = pool[:, None] - (centre / weight)[:, :, None]
    inverse = _solve(deviation.mT @ (d.mixture[..., None] * deviation) + torch.diag_embed(softness))
    free = (inverse @ (h_q @ pool + centre * missing / weight + pull * softness)[..., None])[..., 0]
    schur = (share[..., None] * inverse * share[..., None, :]).sum(1)
    schur = schur + torch.diag_embed((1 / both).sum(1) + 1 / d.w + 1 / d.headroom)
    force = (share * (free - pull) + pull_w).sum(1) + h.w / d.w - h.headroom / d.headroom
    step_w = (_solve(schur) @ force[..., None])[..., 0]

    step_tariff = free - (inverse @ (share * step_w[:, None])[..., None])[..., 0]
    step_nu = share * (step_tariff - pull) + pull_w - step_w[:, None] / both
    step_level = (missing + (centre * step_tariff).sum(-1, keepdim=True)) / weight
    step_top = (h.headroom + step_w) / d.headroom
    step_reduced = (step_tariff @ pool.mT - step_level) * allowed
    dz = _Side(step_reduced, step_tariff - step_nu, step_nu, step_top - step_nu.sum(1), step_top)
    slacks = h.under_cap - d.under_cap * dz.under_cap, h.under_w - d.under_w * step_nu
    return _Side(h_q - d.mixture * step_reduced, *slacks, step_w, -step_w), dz


def _advance(side: _Side, step: _Side, active: Tensor) -> _Side:
    """Go along `step`, stopping short of the boundary. A step spoilt by rounding is not taken."""
    shrink = [(-b / a.clamp(min=1e-30)).flatten(1).amax(1) for a, b in zip(side, step, strict=True)]
    length = (0.9 / torch.stack(shrink).amax(0).clamp(min=0.9)).nan_to_num(0) * active
    moves = (length.view(-1, *[1] * (b.ndim - 1)) * b.nan_to_num(0, 0, 0) for b in step)
    return _Side(*(a + move for a, move in zip(side, moves, strict=True)))


def _places(pool: Tensor, mixture: Tensor, bases: Tensor) -> tuple[Tensor, Tensor]:
    """The least used places in the pool, and which of `bases` are new to it. Place 0 is "select nothing"."""
    rank = bases.sum(-1, keepdim=True)
    known = bases @ pool.mT == rank
    fresh = ~known.any(-1) & ~(bases @ bases.mT == rank).tril(-1).any(-1)
    use = mixture.amax(1).masked_fill(known.any(1), math.inf)[:, 1:]
    queue = use.argsort(dim=-1, stable=True)[:, : bases.shape[1]] + 1
    return queue.gather(1, (~fresh).long().argsort(dim=-1, stable=True).argsort(-1)), fresh


def _upper(q: Tensor, pool: Tensor, fee: Tensor, cost: Tensor, cap: Tensor, fine: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the w of a feasible point near q. Usage e over the caps lowers y by at most e."""
    q = q / q.sum(-1, keepdim=True)
    used = q @ pool
    w = used.minimum(cap).amax(1)
    lost = (q[..., 0] + (used - cap).clamp(min=0).sum(-1)).clamp(max=1)
    return (fee * w).sum(-1) + ((cost * used).sum(-1) + fine * lost).sum(-1), w


def solve_covering(
    constraint: Constraint,
    fee: Tensor,
    cost: Tensor,
    cap: Tensor,
    fine: Tensor,
    base: Tensor,
    gap: float,
    budget: int,
) -> Covering:
    """Solve until upper − lower <= gap (upper − base), in at most `budget` steps.

    `fee` is [N, boxes]; `cost` (inf forbids a box) and `cap` are [N, blocks, boxes]; `fine` is [blocks], and
    inf in a forced block. Every block must have a basis. A forced block has no cap, and any other has no cost.
    """
    dtype, (count, blocks, n) = fee.dtype, cost.shape
    piece = max(1, _CELLS // (blocks * pool_size(constraint.rank, blocks, n) * n))
    if count > piece:
        pieces = zip(*(part.split(piece) for part in (fee, cost, cap, base)), strict=True)
        solved = [solve_covering(constraint, f, c, k, fine, b, gap, budget) for f, c, k, b in pieces]
        return Covering(*map(torch.cat, zip(*solved, strict=True)))
    forced, fine = fine.isinf(), fine.nan_to_num(posinf=1)
    fee, cost, cap, base, fine = (part.to(wide(fee.device)) for part in (fee, cost, cap, base, fine))
    cap, finite, banned = (
        cap.masked_fill(forced[:, None], 2),
        cost.nan_to_num(0, 0),
        cost.isinf().to(fee.dtype),
    )
    pool = fee.new_zeros(count, pool_size(constraint.rank, blocks, n), n)
    nothing = torch.arange(pool.shape[1], device=fee.device) == 0
    allowed = (nothing & ~forced[:, None]).expand(count, -1, -1)
    fines = nothing * fine[:, None]

    ones, nu = torch.ones_like(cap), (fee[:, None] / blocks + 1 / n).expand_as(cap)
    x = _Side(allowed.to(fee.dtype) / 2, ones / 2, ones / 2, torch.ones_like(fee), torch.ones_like(fee))
    top = torch.full_like(fee, 1 + blocks / n)
    z = _Side(torch.ones_like(x.mixture), ones / n, nu, torch.ones_like(fee), top)
    level = torch.zeros_like(cap[..., :1])
    best = Covering(torch.full_like(base, math.inf), torch.full_like(base, -math.inf), x.w, 0 * ones)
    active = torch.ones_like(base, dtype=torch.bool)

    for step in range(budget + 1):
        # Multipliers above the fine never raise the bound, and would only inflate the subgradient.
        mu = z.under_cap.minimum(fine[:, None]).masked_fill(forced[:, None], 0)
        tariff = cost + z.under_cap + z.under_w
        tariffs = torch.stack([cost + mu + z.under_w, tariff])
        clipped, bases = constraint.basis(tariffs)
        cheapest = tariffs[0].where(clipped, 0).sum(-1)
        bound = (cheapest.where(forced, cheapest.minimum(fine)) - (mu * cap).sum(-1)).sum(-1)
        bound = bound + (fee - z.under_w.sum(1)).clamp(max=0).sum(-1)
        better = active & (bound > best.lower)
        mu = mu.where(better[:, None, None], best.multipliers)
        best = best._replace(lower=bound.where(better, best.lower), multipliers=mu)
        if step:
            value, w = _upper(x.mixture, pool, fee, finite, cap, fine)
            better = active & (value < best.upper)
            best = best._replace(upper=value.where(better, best.upper), w=w.where(better[:, None], best.w))
            active = active & (best.upper - best.lower > gap * (best.upper - base))
            if step == budget or not host.pending(active):
                break

        bases = bases.to(fee.dtype)
        places, fresh = _places(pool, x.mixture, bases)
        rows = places[..., None].expand(-1, -1, n)
        pool = pool.scatter(1, rows, bases.where(fresh[..., None], pool.gather(1, rows)))
        new = torch.zeros_like(allowed[:, 0]).scatter(1, places, fresh)[:, None]
        allowed = allowed.where(~new, banned @ pool.mT == 0)

        # Lower each block's level until the new bases are dual feasible, with room in proportion to the need.
        price = (tariff.nan_to_num(0, 0) @ pool.mT + fines).where(allowed, math.inf)
        least = price.where(new, math.inf).amin(-1, keepdim=True)
        typical = (x.under_w * z.under_w).mean((1, 2), keepdim=True)
        if step:
            level = level.minimum(least - (level - least).clamp(min=0) / 2 - typical)
        else:
            level = price.amin(-1, keepdim=True) - 1
        reduced = (price - level).where(allowed, 1).clamp(min=1e-14)
        entry = (typical / reduced).clamp(max=0.1 / blocks if step else 1)
        x, z = x._replace(mixture=x.mixture.where(~new, entry) * allowed), z._replace(mixture=reduced)

        dx, dz = _newton(x, z, pool, allowed, cap + 1e-9)
        x, z = _advance(x, dx, active), _advance(z, dz, active)
        price = (finite + z.under_cap + z.under_w) @ pool.mT + fines
        level = (price - z.mixture).where(allowed, math.inf).amin(-1, keepdim=True)
    return Covering(*(part.to(dtype) for part in best))
