"""The paper's Algorithm 1: follow the regularised leader over fractional orders, and round each round's x."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Followed, FtrlSettings, FtrlState, Marginals, Timeline, Wanted
from torchpandora_kernels.constants import DROP, block_length
from torchpandora_kernels.records import Report

from ..backends import operation
from ..problem import host
from ..problem.randomness import Purpose
from ..problem.stretch import Stretch
from ..problem.timeline import in_order
from ..projection.solver import project_warm
from ..projection.sweeps import exp_flushed
from ..relaxations.dispatch import relax
from ..rounding.cumulative import cumulative
from ..rounding.paper import in_phases, one_box
from ..rounding.poisson import poisson
from ..stopping.play import settle


@operation(stepwise=True)
def follow_leader(
    state: FtrlState,
    stretch: Stretch,
    settings: FtrlSettings,
    wanted: Wanted,
    argmin: Callable[[Tensor, int], Tensor] | None = None,
) -> Followed:
    """Play x_t = argmin Σ_{τ<t} <g_τ, x> + Σ x ln x / η, where g_τ is a subgradient of round τ's relaxation at x_τ.

    That is the Sinkhorn projection of exp(−η Σ g_τ). The state's logits are −η Σ g_τ with the projection's row and
    column shifts folded in, which leaves the projection unchanged and is the next one's warm start. With blocks, x
    moves only at the end of each. `argmin(instances, r)` gives the logits of another minimiser, after round r.
    """
    timeline = stretch.timeline
    x = fractional_order(state, timeline)
    gains = state.pending if settings.block > 1 else torch.zeros_like(x)
    path = x.new_empty(len(x), stretch.rounds, *x.shape[1:])
    report = blank_report(stretch)
    for r, t in enumerate(stretch.numbers):
        path[:, r] = x
        block = block_length(t, settings.block)

        # Receive the loss, in the instances that were shown a solvable round.
        if len(live := host.which(stretch.usable[:, r])):
            own = timeline.at(live)
            constraint = stretch.constraint.at(live, r)
            loss = relax(x[live], stretch.values[live, r], constraint, own, settings.gap, settings.iterations)
            gain = -loss.subgradient * stretch.weight[live, r, None, None]
            gains[live] += gain / own.costs[..., None]  # the entropy is weighted by the costs
            state.energy[live] += block * _energy(x[live], gain, own)  # since (Σ g)² <= block Σ g²
            report.relaxed_cost[live, r] = loss.value
            report.gap[live, r] = loss.gap

        # Move to the new leader.
        if block > 1:
            live = host.which((gains > 0).flatten(1).any(1)) if (t + 1) % block == 0 else live[:0]
        if len(live):
            own = timeline.at(live)
            step = _step_size(state.step[live], state.energy[live], own, settings.boost)
            summed = folded_logits(state, live) / state.step[live, None, None] + gains[live]
            state.step[live] = step
            logits = argmin(live, r) if argmin else step[:, None, None] * summed
            logits, residual, sweeps = project_warm(
                logits, marginals(own), settings.tol, settings.sweeps, stretch.backend
            )
            x[live] = exp_flushed(logits) / own.costs[..., None]
            state.logits[live] = logits
            for buffer, start in ((state.box_scalings, 1), (state.slot_scalings, 1), (gains, 0)):
                buffer.index_fill_(0, live, start)
            report.sweeps[live, r] = sweeps.to(x.dtype)
            report.residual[live, r] = residual
    return _rounded(path, stretch, wanted)._replace(report=report)


def _energy(x: Tensor, gain: Tensor, timeline: Timeline) -> Tensor:
    """A round's squared subgradient: max(Σ x gain² / cost, max gain² / Σ costs). The second makes O(√T) provable."""
    local = (x * gain * gain / timeline.costs[..., None]).sum(-1).sum(-1)
    return torch.maximum(local, gain.amax((-2, -1)) ** 2 / timeline.edges[-1])


def _step_size(before: Tensor, energy: Tensor, timeline: Timeline, boost: float) -> Tensor:
    """η = boost sqrt(Σ costs ln n / energy), in drops of at least 10%. With no boost it stays as it is."""
    target = boost * (timeline.edges[-1] * math.log(timeline.shape[0]) / energy).sqrt()
    return target.where((target > 0) & (target < DROP * before), before)


def _rounded(path: Tensor, stretch: Stretch, wanted: Wanted) -> Followed:
    """The roundings of each round's x that are `wanted`."""
    timeline = stretch.timeline
    out = Followed.empty(stretch, Wanted())
    if wanted.played or wanted.poisson:
        plan = poisson(path, stretch.sample_keys(Purpose.ROUNDING), timeline)
        assert plan.limits is not None
        if wanted.poisson:
            out = out._replace(order=plan.order.int(), limits=plan.limits)
        if wanted.played:
            prices = stretch.constraint.prices(stretch.values[:, :, None], plan.order)
            out = out._replace(
                played=settle(prices, plan.limits.clamp(min=wanted.enough), in_order(timeline.costs, plan.order))
            )
    if wanted.cumulative:
        out = out._replace(cumulative=cumulative(path, None, timeline).order)
    if wanted.gates is not None:
        plan = in_phases(path, stretch.sample_keys(Purpose.ROUNDING), timeline, wanted.gates)
        out = out._replace(paper=plan.order.int())
    if wanted.drawn:
        out = out._replace(paper=one_box(path, stretch.sample_keys(Purpose.ROUNDING)).order.int())
    return out._replace(x=path) if wanted.x else out


def blank_report(stretch: Stretch) -> Report:
    """That of rounds that teach nothing."""
    zero = torch.zeros_like(stretch.weight)
    return Report.of(relaxed_cost=zero + math.inf, gap=zero, sweeps=zero, residual=zero)


def marginals(timeline: Timeline) -> Marginals:
    """The sums that costs_i x_is must have."""
    return Marginals(timeline.costs, timeline.widths.expand(*timeline.costs.shape[:-1], -1))


def folded_logits(state: FtrlState, index: Tensor | slice = slice(None)) -> Tensor:
    """ln(costs_i x_is), [instances, boxes, slots]."""
    return state.logits[index] + state.slot_scalings[index, None].log() + state.box_scalings[index, :, None].log()


def fractional_order(state: FtrlState, timeline: Timeline) -> Tensor:
    return exp_flushed(folded_logits(state)) / timeline.costs[..., None]
