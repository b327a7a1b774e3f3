"""FTRL as a proposer: one x, and a plan for each of its roundings."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Followed, Leader, Plan, Settings, Timeline, Wanted
from torchpandora_kernels.constants import OWN, PLAYED, ROUGH

from ...problem import host
from ...problem.constraints import Constraint
from ...problem.randomness import Purpose, uniform
from ...problem.stretch import Stretch
from ...problem.timeline import expand
from ...relaxations.dispatch import GAP, ITERATIONS
from ...rounding import paper
from ...rounding.cumulative import cumulative
from ...rounding.kernel import kernel
from ...rounding.poisson import poisson
from ..buffers import Change, require
from ..exact import Losses, follow_exactly
from ..history import History
from ..leader import first_leader, follow_leader, fractional_order, log_density, settle_on
from ..proposer import Candidate, Context, Entry, Proposal, Proposer, Stopping, member, retired

MAX_SWEEPS = 100_000
# The anytime step size in multiples of sqrt(n ln n / energy). Random roundings gain from a sharper x.
BOOST = 2.0
_YOUNG = 1 / 8  # once boxes are added, the step size is at least this share of its first
ROUNDINGS = {"poisson": poisson, "kernel": kernel, "cumulative": cumulative, "paper": None}
Rounding = str | Callable[[Tensor, Tensor], Tensor]


def round_with(rounding: Rounding, x: Tensor, keys: Tensor, constraint: Constraint, timeline: Timeline) -> Plan:
    """Apply a named rounding, or a user's function of x [..., n, n] and uniform draws [..., n]."""
    n = x.shape[-2]
    if callable(rounding):
        draws = uniform(keys, n, x.dtype)
        order = rounding(expand(x, timeline)[..., None, :, :].expand(*keys.shape, n, n), draws)
        fits = isinstance(order, Tensor) and order.shape == draws.shape and not order.is_floating_point()
        if not fits or host.pending(order.sort(-1).values != torch.arange(n, device=x.device)):
            raise ValueError("a rounding must return integer orders [..., boxes], each with every box once")
        return Plan(order)
    if named := ROUNDINGS[rounding]:
        return named(x, keys, timeline)  # type: ignore[operator]
    if constraint.one_box:
        # In continuous time its draws are the Poisson arrivals, at half their times.
        return paper.one_box(x, keys) if timeline.plain else Plan(poisson(x, keys, timeline).order)
    return paper.in_phases(x, keys, timeline, paper.gates(timeline, constraint.rank, constraint.uniform))


class FTRL(Proposer):
    """See `follow_leader`. `stopping` is how the plan of each of the roundings will be stopped."""

    signed = endless = ("logits",)
    logits: Tensor
    scalings: Tensor
    pace: Tensor

    def __init__(self, c: Context, stopping: Mapping[Rounding, Stopping], boost: float = BOOST) -> None:
        super().__init__()
        self.stopping, self.backend = dict(stopping), c.backend
        self.settings = Settings(boost if c.step_size is None else 0.0, c.tol, MAX_SWEEPS, GAP, ITERATIONS)
        first_step = c.step_size or boost * math.sqrt(math.log(max(c.like.shape[-1], 2)))
        state = first_leader(c.like, c.timeline, first_step)
        if not c.timeline.even:
            state = settle_on(state, torch.zeros_like(state.logits), c.timeline, c.tol, c.backend)
        for name, tensor in zip(Leader._fields, state, strict=True):
            self.register_buffer(name, tensor)
        self.losses = Losses(c.like) if c.exact else None

    @property
    def state(self) -> Leader:
        return Leader(self.logits, self.scalings, self.pace)

    def fractional_order(self, timeline: Timeline) -> Tensor:
        return fractional_order(self.state, timeline)

    def adapt(self, before: Timeline, c: Context) -> None:
        density = log_density(self.state, before, c.timeline)
        self.logits, self.scalings, _ = settle_on(self.state, density, c.timeline, c.tol, c.backend)

    def inherit(self, old: Any, change: Change) -> None:
        """A new box is spread evenly over the time line, and the step size rises so that it can find its place."""
        density = log_density(old.state, change.before, change.after)[:, change.kept]
        density = torch.nn.functional.pad(
            density - density.logsumexp(-1, keepdim=True), (0, 0, 0, change.added), value=-math.log(density.shape[-1])
        )
        step = old.pace[:, 0].maximum(self.pace[:, 0] * _YOUNG * (change.added > 0)).minimum(self.pace[:, 0])
        self.pace = torch.stack([step, self.pace[:, 1] * (self.pace[:, 0] / step) ** 2], -1)
        self.logits, self.scalings, _ = settle_on(self.state, density, change.after, self.settings.tol, self.backend)

    def check(self) -> None:
        super().check()
        require(bool((self.scalings > 0).all()) and self.pace > 0, "a scaling or the step size is not positive")
        require((self.logits < 60).all() & self.logits.amax(-1).isfinite(), "its fractional order is out of range")

    def _wanted(self, stretch: Stretch) -> Wanted:
        constraint, asked = stretch.constraint, self.stopping
        played = asked.get("poisson") == "own" and constraint.uniform and stretch.timeline.even and not stretch.trace
        phased = "paper" in asked and not constraint.one_box
        gates = paper.gates(stretch.timeline, constraint.rank, constraint.uniform) if phased else None
        others = len(asked) > ("poisson" in asked) + ("cumulative" in asked) + phased
        lazy = asked.get("cumulative") in ("learned", "break-even") and constraint.one_box and not stretch.trace
        return Wanted(played, "poisson" in asked and not played, "cumulative" in asked, gates, others, lazy)

    def _follow(self, stretch: Stretch, wanted: Wanted) -> Followed:
        if self.losses is None:
            return stretch.backend.run(follow_leader, self.state, stretch, self.settings, wanted)
        return stretch.backend.run(follow_exactly, self.losses, self.state, stretch, self.settings, wanted)

    def steady(self, blank: Stretch) -> float:
        return 0 if self.losses is not None or self._wanted(blank).x else math.inf

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        out = self._follow(stretch, wanted := self._wanted(stretch))
        ready: dict[Rounding, Plan] = {"cumulative": Plan(out.cumulative)}
        ready["poisson"] = Plan(out.order, out.played, PLAYED) if wanted.played else Plan(out.order, out.limits, OWN)
        if wanted.gates is not None:
            ready["paper"] = Plan(out.phased)
        keys = stretch.sample_keys(Purpose.ROUNDING) if wanted.x else stretch.keys
        plans = [
            ready.get(r) or round_with(r, out.x, keys, stretch.constraint, stretch.timeline) for r in self.stopping
        ]
        return Proposal([plan._replace(order=plan.order.int()) for plan in plans], out.report)

    def summarise(self, blank: Stretch, history: History) -> list[Plan]:
        """The cumulative-mass order stands for every rounding."""
        order = self._follow(blank, Wanted(cumulative=True)).cumulative[:, 0, 0].long()
        return [plan._replace(order=order) for plan in super().summarise(blank, history)]

    def cells(self, blank: Stretch) -> int:
        wanted, (n, slots) = self._wanted(blank), blank.timeline.shape
        if callable(next(iter(self.stopping))):
            slots = n
        if wanted.x or not blank.backend.kernel(follow_leader, self.state, blank, self.settings, wanted):
            return n * (4 * slots + 24 * blank.samples)
        return n * (wanted.cumulative + blank.samples * (2 * wanted.poisson + (wanted.gates is not None)))


@member("ftrl", 0)
def _guaranteed(c: Context) -> Entry:
    """The candidate that carries the guarantee comes first, and heuristic roundings of the same x after it."""
    if c.constraint.one_box:
        candidates = [Candidate("poisson", "own", c.unlikely)]
    else:
        candidates = [Candidate("paper", "break-even", c.unlikely), Candidate("poisson", "learned", c.unlikely)]
    candidates.append(Candidate("cumulative", doubt=c.likely))
    return Entry(FTRL(c, {candidate.name: candidate.stopping for candidate in candidates}), candidates)


@member("slow", 10, retired)
def _slow(c: Context) -> Entry:
    # Its x is only ever ranked, so a rough projection serves.
    slower = c._replace(step_size=c.step_size and c.step_size / 3, tol=max(c.tol, ROUGH), exact=False)
    return Entry(
        FTRL(slower, {"cumulative": "learned"}, boost=BOOST / 3), [Candidate("cumulative-slow", doubt=c.likely)]
    )
