"""Follow the regularised leader over fractional orders: the paper's Algorithm 1."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Followed, Leader, Marginals, Settings, Timeline, Wanted
from torchpandora_kernels.constants import DROP

from ..backends import Backend, Trial, operation
from ..problem import host
from ..problem.randomness import Purpose
from ..problem.stretch import Stretch, made_up
from ..problem.timeline import in_order
from ..projection.solver import exp_flushed, project, project_warm
from ..relaxations.dispatch import relax
from ..rounding.cumulative import cumulative
from ..rounding.paper import in_phases
from ..rounding.poisson import poisson
from ..stopping.play import settle

# With unequal costs, x starts in proportion to time^(THRIFT ln cost): cheap boxes early, dear ones late.
THRIFT = 0.5
# Given the instances that learn in a round, the round and their logits, the logits to project in their place.
Amendment = Callable[[Tensor, int, Tensor], Tensor]


def first_leader(like: Tensor, timeline: Timeline, step: float) -> Leader:
    """For `like` [instances, boxes]: every box spread evenly over the time line."""
    total = timeline.edges[-1]
    logits = (timeline.table[..., None] * timeline.widths).log() - math.log(total)
    pace = like.new_full((len(like), 2), total)
    pace[:, 0] = step
    return Leader(logits.expand(len(like), -1, -1).clone(), like.new_ones(len(like), sum(timeline.shape)), pace)


def marginals(timeline: Timeline) -> Marginals:
    return Marginals(timeline.costs, timeline.widths.expand(*timeline.costs.shape[:-1], -1))


def _thrift(timeline: Timeline) -> Tensor:
    return torch.xlogy(THRIFT * timeline.table.log()[..., None], timeline.times / timeline.edges[-1])


def log_density(state: Leader, timeline: Timeline, onto: Timeline) -> Tensor:
    """What has been learned, [instances, boxes, slots of `onto`]: ln x for a unit of time, less the start's tilt."""
    middles = (np.array(onto.edges[:-1]) + onto.edges[1:]) * (timeline.edges[-1] / onto.edges[-1] / 2)
    slot = host.send(np.searchsorted(timeline.edges, middles) - 1, state.logits.device)
    density = _folded(state) - (timeline.table[..., None] * timeline.widths).log() - _thrift(timeline)
    return density.index_select(-1, slot)


def settle_on(state: Leader, density: Tensor, timeline: Timeline, tol: float, backend: Backend) -> Leader:
    """The state on this timeline that has learned `density`, at the pace of `state`."""
    logits = density + _thrift(timeline) + (timeline.table[..., None] * timeline.widths).log()
    weighted = backend.run(project, logits, marginals(timeline), tol, 100_000, backend)[0]
    scalings = logits.new_ones(len(logits), sum(timeline.shape))
    return Leader(weighted.clamp(min=1e-30).log().contiguous(), scalings, state.pace)


def _folded(state: Leader, index: Tensor | slice = slice(None)) -> Tensor:
    shifts, slots = state.scalings[index].log(), state.logits.shape[-1]
    return state.logits[index] + shifts[:, None, :slots] + shifts[:, slots:, None]


def fractional_order(state: Leader, timeline: Timeline) -> Tensor:
    return exp_flushed(_folded(state)) / timeline.costs[..., None]


def _step(state: Leader, live: Tensor, x: Tensor, gain: Tensor, timeline: Timeline, boost: float) -> Tensor:
    """Update the step size of the instances `live`, and return the logits to project.

    The entropy is weighted by the costs, so a box's logits rise by η gain / its cost. η = boost sqrt(Σ costs ln n /
    energy), in drops of at least 10%. The energy starts at Σ costs and grows by max(Σ x gain² / cost, max gain² /
    Σ costs) a round; the second term makes the O(√T) regret provable.
    """
    (before, energy), total, rise = state.pace[live].unbind(-1), timeline.edges[-1], gain / timeline.costs[..., None]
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
    x = fractional_order(state, timeline)
    out.report.zero_()[..., 0] = math.inf
    for r in range(stretch.rounds):
        out.x[:, r] = x
        if len(live := host.which(stretch.usable[:, r])):
            constraint, own = stretch.constraint.at(live, r), timeline.at(live)
            relaxed = relax(x[live], stretch.values[live, r], constraint, own, settings.gap, settings.iterations)
            gain = -relaxed.subgradient * stretch.weight[live, r, None, None]
            logits = _step(state, live, x[live], gain, own, settings.boost)
            logits = amend(live, r, logits) if amend else logits
            logits, residual, sweeps = project_warm(
                logits, marginals(own), settings.tol, settings.sweeps, stretch.backend
            )
            state.logits[live], x[live] = logits, exp_flushed(logits) / own.costs[..., None]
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
            out = out._replace(played=settle(prices, limits, in_order(timeline.costs, order)))
    if wanted.cumulative:
        out = out._replace(cumulative=cumulative(out.x, None, timeline).order)
    if wanted.gates is not None:
        out = out._replace(phased=in_phases(out.x, keys, timeline, wanted.gates).order.int())
    return out if wanted.x else out._replace(x=out.x[:, :, :0])


def _trial(state: Leader, stretch: Stretch, settings: Settings, wanted: Wanted) -> tuple[object, ...]:
    """An x with no ties, and a relaxation cut short, so that rounding errors decide nothing."""
    small = stretch.miniature(1)
    fresh, sums = first_leader(small.values[:, 0], small.timeline, 0.5), marginals(small.timeline)
    logits = fresh.logits + 3 * made_up(small.values, *fresh.logits.shape, seed=1)
    asked = logits, sums, 1e-5, 1000, small.backend
    x, scalings = (stretch.backend.kernel(project, *asked) or project)(*asked)[0], fresh.scalings + 1
    fresh = fresh._replace(logits=(x / 4).log().contiguous(), scalings=scalings)
    return fresh, small, Settings(0.2, 1e-5, 1000, 0.0, 2), wanted._replace(lazy=False)


def _compared(out: Followed) -> object:
    return out.report[..., 0], out.played, out.order, out.limits, out.cumulative, out.phased, out.x


def _left(state: Leader, stretch: Stretch, *_: object) -> object:
    return exp_flushed(_folded(state)), state.pace


@operation(stepwise=True, trial=Trial(_trial, _compared, _left))
def follow_leader(state: Leader, stretch: Stretch, settings: Settings, wanted: Wanted) -> Followed:
    """Round each round's x, then move it to the entropic projection of exp(−η Σ subgradients).

    The logits are η Σ −subgradients with the projection's row and column shifts folded in, which leaves the
    projection unchanged, keeps the cells that matter near 0, and is the next round's warm start.
    """
    return follow(state, stretch, settings, wanted)
