"""Follow the regularised leader over doubly stochastic matrices: the paper's Algorithm 1."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.stretch import Outputs, Settings, State, allocate

from ... import backends
from ...problem import host
from ...problem.matroids import Matroid, UniformMatroid
from ...problem.randomness import Purpose, derive, uniform
from ...projection.dispatch import sweeper
from ...projection.solver import exp_flushed, project_warm
from ...relaxations.dispatch import GAP, ITERATIONS, has_quotas, is_one_box, kernel_quotas, relax
from ...rounding import paper
from ...rounding.cumulative import cumulative
from ...rounding.kernel import kernel
from ...rounding.plan import Plan
from ...rounding.poisson import poisson
from ..stretch import Proposer, Stretch

MAX_SWEEPS = 100_000
ROUNDINGS = {"poisson": poisson, "kernel": kernel, "cumulative": cumulative, "paper": None}
Rounding = str | Callable[[Tensor, Tensor], Tensor]


def round_with(rounding: Rounding, x: Tensor, keys: Tensor, matroid: Matroid) -> Plan:
    """Apply a named rounding, or a user's function of x [..., n, n] and uniform draws [..., n]."""
    n = x.shape[-1]
    if callable(rounding):
        draws = uniform(keys, n, x.dtype)
        order = rounding(x[..., None, :, :].expand(*keys.shape, n, n), draws)
        fits = isinstance(order, Tensor) and order.shape == draws.shape and not order.is_floating_point()
        if not fits or host.pending(order.sort(-1).values != torch.arange(n, device=x.device)):
            raise ValueError("a rounding must return integer orders [..., boxes], each with every box once")
        return Plan(order)
    if named := ROUNDINGS[rounding]:
        return named(x, keys)  # type: ignore[operator]
    if is_one_box(matroid):
        return paper.one_box(x, keys)
    return paper.k_boxes(x, keys) if isinstance(matroid, UniformMatroid) else paper.matroid_basis(x, keys, matroid.rank)


def _in_kernel(matroid: Matroid) -> tuple[str, ...]:
    """The roundings that a kernel applies itself."""
    return ("poisson", "cumulative", *["paper"] * (isinstance(matroid, UniformMatroid) and matroid.rank > 1))


class FTRL(Proposer):
    """x = the entropic projection of exp(−η Σ subgradients), with one plan for each of `roundings`.

    The state is η Σ −subgradients with the projection's row and column shifts folded in, which leaves the
    projection unchanged, keeps the cells that matter near 0, and is the next round's warm start.

    A `step_size` of None follows η = boost sqrt(n ln n / energy), in drops of at least 10%. The energy starts
    at n and grows by max(Σ x g², max g² / n) a round; the second term makes the O(√T) regret provable.
    """

    logits: Tensor
    scalings: Tensor
    pace: Tensor

    def __init__(
        self, like: Tensor, roundings: Sequence[Rounding], step_size: float | None, boost: float, tol: float
    ) -> None:
        super().__init__()
        instances, n = like.shape
        self.roundings = tuple(roundings)
        self.settings = Settings(boost if step_size is None else 0.0, tol, MAX_SWEEPS, GAP, ITERATIONS)
        first_step = step_size or boost * math.sqrt(math.log(max(n, 2)))
        self.register_buffer("logits", like.new_full((instances, n, n), -math.log(n)))
        self.register_buffer("scalings", like.new_ones(instances, 2, n))
        self.register_buffer("pace", like.new_tensor([first_step, n]).repeat(instances, 1))

    def log_x(self, index: Any = slice(None)) -> Tensor:
        shifts = self.scalings[index].log()
        return self.logits[index] + shifts[:, 0, None, :] + shifts[:, 1, :, None]

    def fused(self, backend: str, matroid: Matroid) -> bool:
        """Whether a kernel runs whole stretches."""
        handled = has_quotas(matroid) if backend == "numba" else is_one_box(matroid)
        return handled and backends.fits(backend, self.logits.shape[-1])

    def needs_x(self, backend: str, matroid: Matroid) -> bool:
        """Whether every round's x must be kept, for a rounding that runs in torch."""
        return not self.fused(backend, matroid) or any(r not in _in_kernel(matroid) for r in self.roundings)

    def play_poisson(self, stretch: Stretch) -> Outputs:
        """Round, stop and learn inside the kernel, so that no order is ever written out."""
        return self._launch(stretch, allocate(stretch.values, played=stretch.samples))

    def typical_order(self, blank: Stretch) -> Tensor:
        """[instances, boxes]: the cumulative-mass order of the present x."""
        if self.fused(blank.backend, blank.matroid):
            return self._launch(blank, allocate(blank.values, cumulative=True)).cumulative[:, 0]
        return cumulative(exp_flushed(self.log_x())).order[:, 0]

    def propose(self, stretch: Stretch) -> tuple[list[Plan], Tensor]:
        ready: dict[Rounding, Plan] = {}
        if self.fused(stretch.backend, stretch.matroid):
            asked = [name for name in _in_kernel(stretch.matroid) if name in self.roundings]
            plans, phased = (stretch.samples * (name in asked) for name in ("poisson", "paper"))
            keep = self.needs_x(stretch.backend, stretch.matroid)
            out = self._launch(stretch, allocate(stretch.values, 0, plans, "cumulative" in asked, phased, keep))
            ready = {"poisson": Plan(out.order, out.limits), "cumulative": Plan(out.cumulative[:, :, None])}
            ready |= {"paper": Plan(out.phased)} if phased else {}
            x, report = out.x, out.report
        else:
            x, report = self._follow(stretch)
        return [
            ready.get(r) or round_with(r, x, stretch.sample_keys(Purpose.ROUNDING), stretch.matroid)
            for r in self.roundings
        ], report

    def _launch(self, stretch: Stretch, out: Outputs) -> Outputs:
        state = State(self.logits, self.scalings, self.pace)
        quota, keys = kernel_quotas(stretch.matroid, stretch.values), derive(stretch.keys, Purpose.ROUNDING)
        run = backends.kernels(stretch.backend, "rounds").run_rounds
        run(stretch.values, stretch.weight, quota, keys, stretch.start, state, self.settings, out)
        return out

    def _follow(self, stretch: Stretch) -> tuple[Tensor, Tensor]:
        """The definition of a stretch: each round's x, and the report."""
        out = allocate(stretch.values, x=True)
        out.report.zero_()[..., 0] = math.inf
        x = exp_flushed(self.log_x())
        for r in range(stretch.rounds):
            out.x[:, r] = x
            if len(live := host.which(stretch.usable[:, r])):
                values, matroid = stretch.values[live, r], stretch.matroid._at(live, r)
                relaxed = relax(x[live], values, matroid, self.settings.gap)
                gain = -relaxed.subgradient * stretch.weight[live, r, None, None]
                logits = self._step(live, x[live], gain, values, stretch.weight[live, r], matroid)
                log_x, residual, sweeps = project_warm(
                    logits, self.settings.tol, self.settings.sweeps, sweeper(stretch.backend)
                )
                self.logits[live], x[live] = log_x, exp_flushed(log_x)
                self.scalings.index_fill_(0, live, 1)
                out.report[live, r] = torch.stack([relaxed.value, relaxed.gap, sweeps.to(x.dtype), residual], -1)
        return out.x, out.report

    def _step(self, live: Tensor, x: Tensor, gain: Tensor, values: Tensor, weight: Tensor, matroid: Matroid) -> Tensor:
        """Update the step size of the instances `live`, and return the logits to project."""
        n, (before, energy) = x.shape[-1], self.pace[live].unbind(-1)
        energy = energy + torch.maximum((x * gain**2).sum(-1).sum(-1), gain.amax((-2, -1)) ** 2 / n)
        target = self.settings.boost * (n * math.log(n) / energy).sqrt()
        step = target.where((target > 0) & (target < 0.9 * before), before)
        self.pace[live] = torch.stack([step, energy], -1)
        return self.log_x(live) * (step / before)[:, None, None] + step[:, None, None] * gain
