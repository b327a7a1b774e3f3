"""Drawing plans from a fractional order."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.constants import Purpose

from ..arguments import one_of, whole
from ..derivatives import apply
from ..problem.checks import HALVES, as_real
from ..problem.plan import Plan
from ..problem.randomness import derive
from ..problem.timeline import in_order, positions_of
from ..rounding.dispatch import ROUNDINGS, round_with
from ..rounding.slots import check_fractional
from ..stopping.break_even import look_ahead
from .fractional import SPREAD_CELLS, Placed, placed
from .intake import TERMS, Terms, broadcast, fractional, seed_of, terms_of, with_dims
from .pieces import compact, leading, pieces, room
from .problem import Problem, keys_of
from .registry import lacks, operator


def _empty(x: Tensor, seed: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    shape = *leading(seed.ndim, x, seed, *rest[:3]), rest[5], x.shape[-2]
    return x.new_empty(shape, dtype=torch.int64), x.new_empty(shape)


def _drawn(some: Placed, keys: Tensor, charges: Tensor, samples: int, rounding: str, problem: Problem) -> Plan:
    """[N, samples, boxes], with the absent boxes last."""
    by_position = rounding == "cumulative" and some.given.shape[1] == some.given.shape[2]  # which needs no clock
    x, timeline = (some.given[:, None], positions_of(some.given)) if by_position else (some.x, some.timeline)
    plan = round_with(rounding, x, keys[:, None], samples, problem.constraint, timeline, problem.backend)
    order, limits = plan.order[:, 0].long(), None if plan.limits is None else plan.limits[:, 0] * some.unit
    absent = None if problem.available is None else in_order(charges < 0, order)
    if absent is not None:
        absent, places = absent.to(torch.uint8).sort(dim=-1, stable=True)
        order = order.gather(-1, places)
        # The balanced limit is set by the arrival of the next box that is there.
        limits = None if limits is None else limits.gather(-1, (places.roll(-1, -1) - 1).clamp(min=0))
    if limits is None:
        costs = in_order(charges.clamp(min=0), order)
        limits = costs.cumsum(-1) + look_ahead(costs)
    limits = limits if absent is None else limits.masked_fill(absent.bool().roll(-1, -1), math.inf)
    limits[..., -1] = math.inf
    return Plan(order, limits)


def _sample(x: Tensor, seed: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    (samples, rounding, own_dims, backend), (orders, limits) = rest[5:], _empty(x, seed, *rest)
    problem, shape, n = Problem.of(Terms(*rest[:5]), backend), orders.shape[:-2], x.shape[-2]
    check_fractional(x := compact(x, len(shape)))
    keys = derive(keys_of(seed, shape, own_dims), Purpose.ROUNDING)
    each = n * (SPREAD_CELLS * x.shape[-1] + 8 * samples)
    for piece in pieces(shape, [0] * len(shape), 1, room(problem.backend, x) / each):
        charges = problem.charges(piece)
        for some in placed(piece.of(x).expand(*piece.sizes, -1, -1), charges):
            plan = _drawn(some, piece.of(keys)[some.rows], some.of(charges), samples, rounding, problem)
            for target, part in zip((orders, limits), plan, strict=True):
                piece.put(target, part.expand(-1, samples, n), some.rows)
    return orders, limits


_RULES = operator(
    f"sample_plans(Tensor x, Tensor seed, {TERMS}, int samples, str rounding, int own_dims, str backend)"
    " -> (Tensor, Tensor)",
    _sample,
    _empty,
    lacks("sample_plans", "train through expected_cost", x="x", costs="opening_cost"),
)


def sample_plans(
    x: Any,
    samples: int = 1,
    *,
    rounding: str = "poisson",
    select: Any = 1,
    opening_cost: Any = None,
    available: Any = None,
    seed: int | None = None,
    backend: str = "auto",
) -> Plan:
    """Round the fractional order x to random plans that can be played.

    In Poisson rounding, each box arrives at a random time. If X_i(t) is how much of box i the order x has opened by the
    time t, then at the time τ box i arrives at the rate

        X_i(τ/2) / (τ/2)

    Boxes are opened in order of arrival. Each limit is the next arrival time less the least opening cost, which is
    called the balanced stop. An early arrival gives a negative limit, so a plan may go on past a box that holds 0. For
    one box, such a plan pays at most 4 times `relaxed_cost` in expectation.

    The other roundings get the break-even stop, which ends the search when the price is no more than has been paid. The
    paper's ski-rental stop cannot be written as limits, since it starts again when the price falls.

    Args:
        x: A doubly stochastic `[..., boxes, positions]`, or `[..., boxes, slots]` with rows that sum to 1.
        samples: How many plans to draw from each x.
        rounding: "poisson", "paper", "kernel", or "cumulative", which is not random.
        select: What a search must select. The paper has one rounding for one box, one for k and one for a matroid.
        opening_cost: As in `play`. The plans take the costs as known before the search.
        available: As in `play`. The plans put absent boxes last.
        seed: Fixes the draws. Without it, each call takes a new seed from torch's generator.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.

    Returns:
        A `Plan` of tensors `[samples, ..., boxes]`. It has no gradient.

    Source:
        Poisson rounding is from Bansal, Huang and Zhu, FOCS 2025, and kernel rounding from Bansal, Batra, Farhadi and
        Tetali, SODA 2021.

    Examples:
        >>> plans = tp.sample_plans(torch.full((4, 4), 0.25), samples=100, seed=0)
        >>> plans.order.shape
        torch.Size([100, 4])
        >>> tp.play(plans, torch.tensor([6.0, torch.inf, 2.0, 0.5])).cost.shape
        torch.Size([100])
    """
    given = fractional(x)
    x = as_real(given, "x")
    terms = terms_of(x, x.shape[-2], select, opening_cost, available)
    shape = broadcast({"x": x.shape[:-2]} | terms.shapes())
    dims, options = max(1, len(shape)), (whole(samples, "samples"), one_of(rounding, ROUNDINGS, "rounding"))
    operands = with_dims(x, dims + 2), seed_of(seed, dims, x.device), *terms.lined_up(dims)
    found = apply(_RULES, torch.ops.torchpandora.sample_plans, *operands, *options, dims, backend)
    order, limits = (part.view(*shape, samples, x.shape[-2]).movedim(-2, 0) for part in found)
    return Plan(order, limits.to(given.dtype) if given.dtype in HALVES else limits)
