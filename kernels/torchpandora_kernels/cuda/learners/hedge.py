"""Twin of `torchpandora.learners.hedge`. The plans are scored first, all at once; what is left is a scan."""

from collections.abc import Hashable, Sequence

import torch
import triton.language as tl
from torch import Tensor

from ...arguments import HedgeSettings, HedgeState, Plan, Stretch, offer
from ..problem.inputs import ByRound, Shown, in_round
from ..stopping.play import losses_of
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import across, anyone, members, only
from ..support.known import INF, MIXTURE
from ..support.launch import LANES, group_shape, has_many, lanes_shape, launch, programs_for, variant_of
from ..support.vectors import derive, unit

_MOST_CANDIDATES = 127  # a pick is a byte


@kernel
def mix_kernel(
    shown: Shown,
    cheapest: ByRound,
    losses: kinds.Reals,
    settings: HedgeSettings,
    state: HedgeState,
    candidates: tl.int32,
    ladders: kinds.Reals,
    picks: kinds.Bytes,
    BLOCK: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    live, instance = members(GROUP) < shown.instances, tl.minimum(members(GROUP), shown.instances - 1)
    lane = across(BLOCK, instance)
    real, key = lane < candidates, derive(tl.load(shown.keys + instance), MIXTURE)
    summed = tl.load(state.losses + instance * candidates + lane, real, INF)
    gap, variance = tl.load(state.gap + instance), tl.load(state.variance + instance)
    log_prior, handicaps = tl.load(settings.log_prior + lane, real, 0.0), tl.load(settings.handicaps + lane, real, 0.0)

    for r in range(shown.rounds):
        here, eta = instance * shown.rounds + r, tl.full([], settings.rate, gap.dtype) / gap
        behind = summed + handicaps * tl.sqrt(variance)
        behind = (behind - tl.min(behind, 0)) * eta - log_prior
        behind -= tl.min(behind, 0)
        chance = tl.exp(-behind)
        ladder, total = tl.cumsum(chance, 0), tl.sum(chance, 0)
        if shown.samples > 1:  # `pick_kernel` draws them. The total takes the place of the last rung
            tl.store(ladders + here * candidates + lane, tl.where(lane < candidates - 1, ladder, total), live & real)
        else:
            target = unit(derive(derive(key, shown.start + r), 0), gap.dtype) * total
            pick = tl.sum(((ladder < target) & (lane < candidates - 1)).to(tl.int32), 0)
            tl.store(picks + here, pick.to(tl.int8), live)

        usable = tl.load(in_round(cheapest, instance, r)) < INF
        if anyone(usable):
            weight = tl.load(in_round(shown.weight, instance, r))
            loss = weight * tl.load(losses + here * candidates + lane, usable & real, INF)
            excess = tl.where(usable & real, loss - tl.min(tl.where(real, loss, INF), 0), 0.0)
            regret, after = tl.sum(chance * excess, 0) / total, behind + excess * eta
            best = tl.min(after, 0)
            mixed = (best - tl.log(tl.sum(tl.exp(best - after), 0) / total)) / eta
            most = weight * tl.full([], settings.outlier, gap.dtype)
            gap = only(usable, gap + tl.minimum(tl.maximum(regret - mixed, 0.0), most), gap)
            spread = tl.maximum(weight, tl.full([], settings.noise, gap.dtype) * tl.minimum(regret, most))
            variance += tl.where(usable & (settings.noise > 0), spread * spread, 0.0)
            summed = only(usable, summed + excess - tl.min(summed + excess, 0), summed)

    tl.debug_barrier()
    tl.store(state.losses + instance * candidates + lane, summed, live & real)
    tl.store(state.gap + instance, gap, live)
    tl.store(state.variance + instance, variance, live)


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


def _variant(state: HedgeState, stretch: Stretch, *_: object) -> Hashable:
    return variant_of(stretch.values, group_shape(state.losses.shape[1]), has_many(stretch), stretch.samples > 1)


@offer(lambda state, stretch, *_: stretch.quotas is not None and state.losses.shape[1] <= _MOST_CANDIDATES, _variant)
def mix(state: HedgeState, stretch: Stretch, plans: Sequence[Plan], settings: HedgeSettings) -> Tensor:
    values, cheapest = stretch.values, stretch.survey.cheapest
    instances, rounds, _ = values.shape
    picks = values.new_empty(instances, rounds, stretch.samples, dtype=torch.int8)
    shown, candidates, several = Shown.of(stretch), state.losses.shape[1], stretch.samples > 1
    inputs = shown, ByRound.of(cheapest), losses_of(stretch, plans, cheapest, settings.headroom), settings
    ladders, shape = values.new_empty(instances, rounds, candidates * several), group_shape(candidates)
    launch(mix_kernel, programs_for(instances, shape), shape, *inputs, state, candidates, ladders, picks)
    if several:
        launch(pick_kernel, -(-picks.numel() // LANES), lanes_shape(), shown, ladders, candidates, picks, picks.numel())
    return picks
