"""FTRL as an expert: one x, and a plan for each of its roundings."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Followed, FtrlSettings, FtrlState, Plan, Timeline, Wanted
from torchpandora_kernels.constants import OWN, PLAYED

from ...checkpoints.damage import require
from ...problem import host
from ...problem.randomness import Purpose
from ...problem.stretch import Stretch
from ...projection.solver import project
from ...relaxations.dispatch import GAP, ITERATIONS
from ...rounding import paper
from ...rounding.dispatch import Rounding, round_with
from ...sampling.poisson import play_poisson
from ..exact import Losses, follow_exactly
from ..ftrl import folded_logits, follow_leader, fractional_order, marginals
from ..state.buffers import BoxChange
from .base import Context, Expert, Proposal
from .history import History

MAX_SWEEPS = 100_000
_MANY_SAMPLES = 16  # from this many on, they go side by side, and not one by one inside the round kernel
_MANY_BOXES = 96  # unless a CPU has more boxes than this: its round kernel then works out only the early arrivals


class FtrlTuning(NamedTuple):
    """See `auto`."""

    boost: float
    thrift: float
    least_restart: float
    block: int = 1
    gap: float = GAP


class FTRL(Expert):
    """The state of `follow_leader`. Its candidates are its `roundings`, in their order."""

    may_be_negative = may_be_infinite = ("logits",)
    step: Tensor
    energy: Tensor

    def __init__(self, context: Context, roundings: Sequence[Rounding], tuning: FtrlTuning) -> None:
        super().__init__()
        like, timeline = context.like, context.timeline
        self.roundings = roundings
        self.tuning = tuning
        self.backend = context.backend
        boost = tuning.boost if context.step_size is None else 0.0
        self.settings = FtrlSettings(boost, context.tol, MAX_SWEEPS, tuning.gap, ITERATIONS, tuning.block)
        self.losses = Losses(like) if context.exact else None
        first_step = context.step_size or tuning.boost * math.sqrt(math.log(max(context.n, 2)))
        self.keep(step=like.new_full((len(like),), first_step), energy=like.new_full((len(like),), timeline.edges[-1]))
        even = self._start(timeline).expand(len(like), -1, -1) - math.log(timeline.edges[-1])
        self._set(even if timeline.even else self._projected(torch.zeros_like(even), timeline))

    @property
    def state(self) -> FtrlState:
        return self.as_tuple(FtrlState)

    def fractional_order(self, blank: Stretch) -> Tensor:
        return fractional_order(self.state, blank.timeline)

    def _plays_poisson(self, stretch: Stretch) -> bool:
        """Whether Poisson's samples can be played as they are drawn, because nobody needs their orders."""
        stops = {rounding: own.stopping for rounding, own in zip(self.roundings, self.candidates, strict=True)}
        return stops.get("poisson") == "balanced" and not stretch.trace and stretch.unitless is None

    def _wanted(self, stretch: Stretch) -> Wanted:
        """What the round kernel is to make of x. Any other rounding is made from x afterwards."""
        constraint, on_a_cpu = stretch.constraint, stretch.backend.sized_for_cpu(stretch.values.device)
        inside = stretch.samples < _MANY_SAMPLES or (on_a_cpu and constraint.n > _MANY_BOXES)
        stops = {rounding: own.stopping for rounding, own in zip(self.roundings, self.candidates, strict=True)}
        poisson = "poisson" in stops and inside
        played = poisson and self._plays_poisson(stretch) and constraint.uniform and stretch.timeline.even
        phased = "paper" in stops and inside and not constraint.one_box
        return Wanted(
            played=played,
            poisson=poisson and not played,
            cumulative="cumulative" in stops,
            gates=paper.gates(stretch.timeline, constraint.rank, constraint.uniform) if phased else None,
            x=len(stops) > poisson + ("cumulative" in stops) + phased,
            lazy=stops.get("cumulative") in ("learned", "break-even") and constraint.one_box and not stretch.trace,
        )

    def _follow(self, stretch: Stretch, wanted: Wanted) -> Followed:
        # A peek must not end a block.
        settings = self.settings._replace(block=1) if stretch.peek else self.settings
        if self.losses is None:
            return stretch.backend.run(follow_leader, self.state, stretch, settings, wanted)
        return stretch.backend.run(follow_exactly, self.losses, self.state, stretch, settings, wanted)

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        out = self._follow(stretch, wanted := self._wanted(stretch))
        ready: dict[Rounding, Plan] = {"cumulative": Plan(out.cumulative)}
        if wanted.played:
            ready["poisson"] = Plan(out.order, stop=PLAYED, totals=out.played)
        if wanted.poisson:
            ready["poisson"] = Plan(out.order, out.limits, OWN)
        if wanted.gates is not None:
            ready["paper"] = Plan(out.phased)
        return Proposal([ready.get(own) or self._rounded(own, out, stretch) for own in self.roundings], out.report)

    def _rounded(self, rounding: Rounding, out: Followed, stretch: Stretch) -> Plan:
        keys, backend = stretch.round_keys(Purpose.ROUNDING), stretch.backend
        if rounding == "poisson" and self._plays_poisson(stretch):
            return Plan(out.order, stop=PLAYED, totals=backend.run(play_poisson, out.x, keys, stretch, True))
        return round_with(rounding, out.x, keys, stretch.samples, stretch.constraint, stretch.timeline, backend)

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        """The cumulative-mass order stands for every rounding."""
        order = self._follow(blank, Wanted(cumulative=True)).cumulative.long()
        return [plan._replace(order=order) for plan in super().typical(blank, history)]

    def replayable_until(self, blank: Stretch) -> float:
        return 0 if self.losses is not None or self._wanted(blank).x else math.inf

    def cells_per_round(self, blank: Stretch) -> int:
        wanted = self._wanted(blank)
        n, slots = blank.timeline.shape
        by_torch = callable(self.roundings[0]) or "kernel" in self.roundings
        if by_torch or not blank.backend.kernel(follow_leader, self.state, blank, self.settings, wanted):
            return n * (4 * (n if callable(self.roundings[0]) else slots) + 24 * blank.samples)
        if wanted.x:  # a GPU keeps the times of each sample's boxes
            stored = len(self.roundings) - wanted.cumulative - self._plays_poisson(blank)
            each = 2 * n * stored + (4 if blank.backend.sized_for_cpu(blank.values.device) else 4 + n)
            return 4 * n * slots + blank.samples * each
        return n * (wanted.cumulative + blank.samples * (2 * wanted.poisson + (wanted.gates is not None)))

    def _start(self, timeline: Timeline) -> Tensor:
        """The logits before any round, [instances or 1, boxes, slots], up to the projection's shifts."""
        costs = timeline.table[..., None]
        tilt = torch.xlogy(self.tuning.thrift * costs.log(), timeline.times / timeline.edges[-1])
        return (costs * timeline.widths).log() + tilt

    def _learned(self, timeline: Timeline, onto: Timeline) -> Tensor:
        """What the rounds have added to the logits, at the times of the slots of another timeline."""
        middles = (np.array(onto.edges[:-1]) + onto.edges[1:]) * (timeline.edges[-1] / onto.edges[-1] / 2)
        slot = host.send(np.searchsorted(timeline.edges, middles) - 1, self.logits.device)
        pending = self.step[:, None, None] * self.pending if self.pending.numel() else 0
        return (folded_logits(self.state) + pending - self._start(timeline)).index_select(-1, slot)

    def _projected(self, learned: Tensor, timeline: Timeline) -> Tensor:
        asked = learned + self._start(timeline), marginals(timeline), self.settings.tol, MAX_SWEEPS, self.backend
        return self.backend.run(project, *asked)[0].clamp(min=1e-30).log()

    def _set(self, logits: Tensor) -> None:
        instances, n, slots = logits.shape
        self.keep(logits=logits.contiguous(), pending=logits.new_zeros(instances, n * (self.settings.block > 1), slots))
        self.keep(box_scalings=logits.new_ones(instances, n), slot_scalings=logits.new_ones(instances, slots))

    def adapt(self, before: Timeline, context: Context) -> None:
        self.backend = context.backend
        self._set(self._projected(self._learned(before, context.timeline), context.timeline))

    def inherit(self, old: Any, change: BoxChange) -> None:
        """A new box is spread evenly over the time line, and the step size rises so that it can find its place."""
        learned = old._learned(change.before, change.after)[:, change.kept]
        learned = learned - learned.logsumexp(-1, keepdim=True)
        learned = torch.nn.functional.pad(learned, (0, 0, 0, change.added), value=-math.log(learned.shape[-1]))
        step = old.step.clamp(self.step * self.tuning.least_restart * (change.added > 0), self.step)
        self.energy = self.energy * (self.step / step) ** 2
        self.step = step
        self._set(self._projected(learned, change.after))

    def check(self) -> None:
        super().check()
        positive = self.box_scalings, self.slot_scalings, self.step, self.energy
        require(all((part > 0).all() for part in positive), "a scaling or the step size is not positive")
        require((self.logits < 60).all() & self.logits.amax(-1).isfinite(), "its fractional order is out of range")
