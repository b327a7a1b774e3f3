"""Follow the regularised leader over fractional orders: the paper's Algorithm 1."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Followed, Leader, Marginals, Settings, Timeline, Wanted
from torchpandora_kernels.constants import DROP

from ..backends import Trial, operation
from ..problem import host
from ..problem.randomness import Purpose
from ..problem.stretch import Stretch, made_up
from ..projection.solver import exp_flushed, project_cold, project_warm
from ..relaxations.dispatch import relax
from ..rounding.cumulative import cumulative
from ..rounding.paper import in_phases
from ..rounding.poisson import poisson
from ..stopping.play import paid_for, settle

# Given the instances that learn in a round, the round and their logits, the logits to project in their place.
Amendment = Callable[[Tensor, int, Tensor], Tensor]


def first_leader(like: Tensor, timeline: Timeline, step: float) -> Leader:
    """For `like` [instances, boxes]: every box spread evenly over the time line."""
    total = timeline.edges[-1]
    logits = (timeline.costs[:, None] * timeline.widths).log() - math.log(total)
    pace = like.new_full((len(like), 2), total)
    pace[:, 0] = step
    return Leader(logits.repeat(len(like), 1, 1), like.new_ones(len(like), sum(timeline.shape)), pace)


def _folded(state: Leader, index: Tensor | slice = slice(None)) -> Tensor:
    shifts, slots = state.scalings[index].log(), state.logits.shape[-1]
    return state.logits[index] + shifts[:, None, :slots] + shifts[:, slots:, None]


def fractional_order(state: Leader, timeline: Timeline) -> Tensor:
    return exp_flushed(_folded(state)) / timeline.costs[:, None]


def _step(state: Leader, live: Tensor, x: Tensor, gain: Tensor, timeline: Timeline, boost: float) -> Tensor:
    """Update the step size of the instances `live`, and return the logits to project.

    The entropy is weighted by the costs, so a box's logits rise by η gain / its cost. η = boost sqrt(Σ costs ln n /
    energy), in drops of at least 10%. The energy starts at Σ costs and grows by max(Σ x gain² / cost, max gain² /
    Σ costs) a round; the second term makes the O(√T) regret provable.
    """
    (before, energy), total, rise = state.pace[live].unbind(-1), timeline.edges[-1], gain / timeline.costs[:, None]
    energy = energy + torch.maximum((x * gain * rise).sum(-1).sum(-1), gain.amax((-2, -1)) ** 2 / total)
    target = boost * (total * math.log(x.shape[-2]) / energy).sqrt()
    step = target.where((target > 0) & (target < DROP * before), before)
    state.pace[live] = torch.stack([step, energy], -1)
    return _folded(state, live) * (step / before)[:, None, None] + step[:, None, None] * rise


def follow(
    state: Leader, stretch: Stretch, settings: Settings, wanted: Wanted, amend: Amendment | None = None
) -> Followed:
    """`follow_leader`, with a way to change each update."""
    timeline, out = stretch.timeline, Followed.empty(stretch, Wanted(x=True))
    sums, x = Marginals(timeline.costs, timeline.widths), fractional_order(state, timeline)
    out.report.zero_()[..., 0] = math.inf
    for r in range(stretch.rounds):
        out.x[:, r] = x
        if len(live := host.which(stretch.usable[:, r])):
            constraint = stretch.constraint.at(live, r)
            relaxed = relax(x[live], stretch.values[live, r], constraint, timeline, settings.gap, settings.iterations)
            gain = -relaxed.subgradient * stretch.weight[live, r, None, None]
            logits = _step(state, live, x[live], gain, timeline, settings.boost)
            logits = amend(live, r, logits) if amend else logits
            logits, residual, sweeps = project_warm(logits, sums, settings.tol, settings.sweeps, stretch.backend)
            state.logits[live], x[live] = logits, exp_flushed(logits) / timeline.costs[:, None]
            state.scalings.index_fill_(0, live, 1)
            out.report[live, r] = torch.stack([relaxed.value, relaxed.gap, sweeps.to(x.dtype), residual], -1)
    return _rounded(out, stretch, wanted)


def _rounded(out: Followed, stretch: Stretch, wanted: Wanted) -> Followed:
    timeline, drawn = stretch.timeline, wanted.played or wanted.poisson or wanted.gates is not None
    keys = stretch.sample_keys(Purpose.ROUNDING) if drawn else stretch.keys
    if wanted.played or wanted.poisson:
        order, limits = poisson(out.x, keys, timeline)[:2]
        assert limits is not None
        if wanted.poisson:
            out = out._replace(order=order.int(), limits=limits)
        if wanted.played:
            prices = stretch.constraint.prices(stretch.values[:, :, None], order)
            out = out._replace(played=settle(prices, limits, paid_for(order, timeline)))
    if wanted.cumulative:
        out = out._replace(cumulative=cumulative(out.x, None, timeline).order)
    if wanted.gates is not None:
        out = out._replace(phased=in_phases(out.x, keys, timeline, wanted.gates).order.int())
    return out if wanted.x else out._replace(x=out.x[:, :, :0])


def _trial(state: Leader, stretch: Stretch, settings: Settings, wanted: Wanted) -> tuple[object, ...]:
    """An x with no ties, and a relaxation cut short, so that rounding errors decide nothing."""
    small, timeline = stretch.miniature(1), stretch.timeline
    fresh, sums = first_leader(small.values[:, 0], timeline, 0.5), Marginals(timeline.costs, timeline.widths)
    logits = fresh.logits + 3 * made_up(small.values, *fresh.logits.shape, seed=1)
    fresh = fresh._replace(logits=project_cold(logits, sums, 1e-5, 1000, small.backend).log_x)
    return fresh, small, Settings(0.2, 1e-5, 1000, 0.0, 2), wanted._replace(lazy=False)


def _compared(out: Followed) -> object:
    return out.report[..., 0], out.played, out.order, out.limits, out.cumulative, out.phased, out.x


@operation(stepwise=True, trial=Trial(_trial, _compared, calls=2))
def follow_leader(state: Leader, stretch: Stretch, settings: Settings, wanted: Wanted) -> Followed:
    """Round each round's x, then move it to the entropic projection of exp(−η Σ subgradients).

    The logits are η Σ −subgradients with the projection's row and column shifts folded in, which leaves the
    projection unchanged, keeps the cells that matter near 0, and is the next round's warm start.
    """
    return follow(state, stretch, settings, wanted)
