"""FTRL as an expert: one x, and a plan for each of its roundings."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Followed, FtrlSettings, FtrlState, Plan, Timeline, Wanted
from torchpandora_kernels.constants import DRAWN, OWN, POISSON

from ...problem import host
from ...problem.randomness import Purpose
from ...problem.stretch import Stretch
from ...projection.solver import project
from ...relaxations.dispatch import GAP, ITERATIONS
from ...rounding.dispatch import Rounding, paper_kind, round_with
from ..damage import require
from ..exact import Losses, follow_exactly
from ..ftrl import folded_logits, follow_leader, fractional_order, marginals
from ..state import BoxChange
from .base import Context, Fractional, Proposal
from .fitted.history import History

MAX_SWEEPS = 100_000
_MANY_SAMPLES = 16  # from this many on, they go side by side, and not one by one inside the round kernel
_MANY_BOXES = 96  # unless a CPU has more boxes than this: its round kernel then works out only the early arrivals


class FtrlTuning(NamedTuple):
    """See `auto`."""

    boost: float
    thrift: float
    least_restart: float
    roundings: Sequence[Rounding] = ("poisson",)  # one for each candidate
    block: int = 1  # the most rounds for which x is held. With bandit feedback, or the literal argmin, it is 1
    block_gap: float = GAP  # to which k boxes and partitions are relaxed, in blocks


class FTRL(Fractional):
    """The state of `follow_leader`. Its candidates are its `roundings`, in their order."""

    may_be_negative = may_be_infinite = ("logits",)
    step: Tensor
    energy: Tensor

    def __init__(self, context: Context, tuning: FtrlTuning) -> None:
        super().__init__()
        like, timeline = context.like, context.timeline
        self.roundings = tuning.roundings
        self.tuning = tuning
        self.backend = context.backend
        boost = tuning.boost if context.step_size is None else 0.0
        block = 1 if context.bandit or context.exact else tuning.block
        gap = tuning.block_gap if block > 1 and context.constraint.groups else GAP
        self.settings = FtrlSettings(boost, context.tol, MAX_SWEEPS, gap, ITERATIONS, block)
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

    def plan(self, blank: Stretch, history: History) -> Proposal:
        return self.rounded(self._held(blank, self.wanted(blank)), blank)

    def update(self, shown: Stretch, history: History) -> Proposal:
        return self.rounded(self.follow(shown, self.wanted(shown)), shown)

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        """The cumulative-mass order stands for every rounding."""
        order = self._held(blank, Wanted(cumulative=True)).cumulative.long()
        return [plan._replace(order=order) for plan in super().typical(blank, history)]

    def wanted(self, stretch: Stretch) -> Wanted:
        """The roundings that `follow_leader` is to make. Any other is made from x afterwards."""
        constraint, on_a_cpu = stretch.constraint, stretch.backend.sized_for_cpu(stretch.values.device)
        inside = stretch.samples < _MANY_SAMPLES or (on_a_cpu and constraint.n > _MANY_BOXES)
        stops = {rounding: own.stopping for rounding, own in zip(self.roundings, self.candidates, strict=True)}
        kind, gates = paper_kind(constraint, stretch.timeline) if "paper" in stops and inside else (None, None)
        return Wanted(
            poisson=("poisson" in stops and inside) or kind == POISSON,
            cumulative="cumulative" in stops,
            gates=gates,
            drawn=kind == DRAWN,
            x=any(own != "cumulative" and not (inside and own in ("poisson", "paper")) for own in stops),
            lazy=stops.get("cumulative") in ("learned", "break-even") and constraint.one_box and not stretch.trace,
        )

    def follow(self, shown: Stretch, wanted: Wanted) -> Followed:
        if self.losses is None:
            return shown.backend.run(follow_leader, self.state, shown, self.settings, wanted)
        return shown.backend.run(follow_exactly, self.losses, self.state, shown, self.settings, wanted)

    def _held(self, blank: Stretch, wanted: Wanted) -> Followed:
        """With x as it is. Hidden rounds add no loss, and without blocks they end none."""
        return blank.backend.run(follow_leader, self.state, blank, self.settings._replace(block=1), wanted)

    def rounded(self, out: Followed, stretch: Stretch, **ready: Plan) -> Proposal:
        """A plan for each rounding but those that are `ready`: from `follow_leader` if it made one, or else from x."""
        made = {
            "poisson": Plan(out.order, out.limits, OWN),
            "cumulative": Plan(out.cumulative),
            "paper": Plan(out.paper if out.paper.numel() else out.order),  # see `paper_kind`
        }
        plans: dict[Rounding, Plan] = {name: plan for name, plan in made.items() if plan.order.numel()}
        plans.update(ready.items())
        return Proposal([plans.get(own) or self._from_x(own, out.x, stretch) for own in self.roundings], out.report)

    def _from_x(self, rounding: Rounding, x: Tensor, stretch: Stretch) -> Plan:
        keys = stretch.round_keys(Purpose.ROUNDING)
        return round_with(rounding, x, keys, stretch.samples, stretch.constraint, stretch.timeline, stretch.backend)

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
