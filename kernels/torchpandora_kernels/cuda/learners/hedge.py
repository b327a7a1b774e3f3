"""Twin of `torchpandora.learners.hedge`, one instance to a program and one candidate to a lane."""

from collections.abc import Sequence

import torch
import triton.language as tl
from torch import Tensor

from ...arguments import HedgeSettings, HedgeState, Plan, Stretch, offer
from ..problem.inputs import Charges, Shown
from ..stopping.plans import STOP, Book, book_of
from ..stopping.play import in_round, limits_of, look_up, opening, settle
from ..support import kinds
from ..support.entry import kernel
from ..support.known import COST, INF, MIXTURE, PLAYED, SPENT_ON_OPENINGS
from ..support.launch import LANES, fits_a_row, lanes_shape, launch, row_shape, row_variant
from ..support.vectors import derive, unit

_LANES = tl.constexpr(32)


@kernel
def mix_kernel(
    shown: Shown,
    cheapest: kinds.Reals,
    charges: Charges,
    book: Book,
    settings: HedgeSettings,
    state: HedgeState,
    candidates: tl.int32,
    ladders: kinds.Reals,
    picks: kinds.Bytes,
    BLOCK: tl.constexpr,
) -> None:
    instance, lane = tl.program_id(0).to(tl.int64), tl.arange(0, _LANES)
    real = lane < candidates
    summed = tl.load(state.losses + instance * candidates + lane, real, INF)
    gap, variance = tl.load(state.gap + instance), tl.load(state.variance + instance)
    log_prior, handicaps = tl.load(settings.log_prior + lane, real, 0.0), tl.load(settings.handicaps + lane, real, 0.0)
    key, numbers = derive(tl.load(shown.keys + instance), MIXTURE), book.numbers + instance * book.numbers_stride

    for r in range(shown.rounds):
        here, eta = instance * shown.rounds + r, tl.full([], settings.rate, gap.dtype) / gap
        behind = summed + handicaps * tl.sqrt(variance)
        behind = (behind - tl.min(behind, 0)) * eta - log_prior
        behind -= tl.min(behind, 0)
        chance = tl.exp(-behind)
        ladder, total = tl.cumsum(chance, 0), tl.sum(chance, 0)
        if shown.samples > 1:  # `pick_kernel` draws them. The total takes the place of the last rung
            tl.store(ladders + here * candidates + lane, tl.where(lane < candidates - 1, ladder, total), real)
        else:
            target = unit(derive(derive(key, shown.start + r), 0), gap.dtype) * total
            tl.store(picks + here, tl.sum(((ladder < target) & (lane < candidates - 1)).to(tl.int32), 0).to(tl.int8))

        floor, weight = tl.load(cheapest + here), tl.load(shown.weight + here)
        if floor < INF:
            loss = tl.zeros_like(summed) + INF
            for c in range(candidates):
                place, order, own = look_up(book, instance, r, c, 0)
                if tl.load(place + STOP) == PLAYED:
                    cost, spent = tl.load(own + COST), tl.load(own + SPENT_ON_OPENINGS)
                else:
                    _boxes, price, paid, _count = opening(
                        order, shown, here, in_round(charges.actual, instance, r), BLOCK
                    )
                    expected = in_round(charges.expected, instance, r)
                    limit = limits_of(place, order, own, numbers, paid, expected, shown.n, BLOCK)
                    cost, last = settle(price, paid, limit, shown.n, BLOCK)
                    spent = tl.max(tl.where(tl.arange(0, BLOCK) == last, paid, 0.0), 0)
                capped = tl.minimum(cost - floor, spent + tl.full([], settings.headroom, gap.dtype))
                loss = tl.where(lane == c, weight * capped, loss)
            excess = tl.where(real, loss - tl.min(loss, 0), 0.0)
            regret, after = tl.sum(chance * excess, 0) / total, behind + excess * eta
            best = tl.min(after, 0)
            mixed = (best - tl.log(tl.sum(tl.exp(best - after), 0) / total)) / eta
            most = weight * tl.full([], settings.outlier, gap.dtype)
            gap += tl.minimum(tl.maximum(regret - mixed, 0.0), most)
            spread = tl.maximum(weight, tl.full([], settings.noise, gap.dtype) * tl.minimum(regret, most))
            variance += tl.where(settings.noise > 0, spread * spread, 0.0)
            summed += excess
            summed -= tl.min(summed, 0)

    tl.debug_barrier()
    tl.store(state.losses + instance * candidates + lane, summed, real)
    tl.store(state.gap + instance, gap)
    tl.store(state.variance + instance, variance)


@kernel
def pick_kernel(
    shown: Shown, ladders: kinds.Reals, candidates: tl.int32, picks: kinds.Bytes, count: tl.int64, LANES: tl.constexpr
) -> None:
    """A sample to a lane."""
    flat = tl.minimum(tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES), count - 1)
    here = flat // shown.samples
    key = derive(derive(tl.load(shown.keys + here // shown.rounds), MIXTURE), shown.start + here % shown.rounds)
    ladder, pick = ladders + here * candidates, tl.zeros([LANES], tl.int32)
    target = unit(derive(key, flat % shown.samples), ladders.dtype.element_ty) * tl.load(ladder + candidates - 1)
    for c in range(candidates - 1):
        pick += (tl.load(ladder + c) < target).to(tl.int32)
    tl.store(picks + flat, pick.to(tl.int8))


@offer(
    lambda state, stretch, *_: fits_a_row(stretch) and state.losses.shape[1] <= _LANES.value,
    lambda state, stretch, *_: row_variant(stretch.values, stretch.samples > 1),
)
def mix(state: HedgeState, stretch: Stretch, plans: Sequence[Plan], settings: HedgeSettings) -> Tensor:
    values = stretch.values
    instances, rounds, n = values.shape
    picks = values.new_empty(instances, rounds, stretch.samples, dtype=torch.int8)
    shown, candidates, several = Shown.of(stretch), state.losses.shape[1], stretch.samples > 1
    inputs = shown, stretch.survey.cheapest.contiguous(), Charges.of(stretch), book_of(plans, values)
    ladders = values.new_empty(instances, rounds, candidates * several)
    launch(mix_kernel, instances, row_shape(n), *inputs, settings, state, candidates, ladders, picks)
    if several:
        launch(pick_kernel, -(-picks.numel() // LANES), lanes_shape(), shown, ladders, candidates, picks, picks.numel())
    return picks
