"""AdaHedge (de Rooij, van Erven, Grünwald and Koolen 2014): following the best of several candidates."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import HedgeSettings, HedgeState, Plan

from ..backends import operation
from ..problem import host
from ..problem.randomness import Purpose, unit
from ..problem.stretch import Stretch
from ..stopping.play import losses_of
from .damage import require
from .state import BoxChange, Stateful

_FIRST_GAP = 1e-3  # in place of 0, at which η would be infinite


def adahedge(state: HedgeState, losses: Tensor, stretch: Stretch, settings: HedgeSettings) -> Tensor:
    """Draw a candidate for each round and sample, by exponential weights on the `losses` [instances, rounds, c] before.

    The rate is η = rate / Δ, where Δ sums the mixability gaps: how far each round's expected loss was above its mix
    loss, −ln(Σ p e^(−η loss)) / η. So it needs neither the horizon nor the scale of the losses.
    """
    draws = unit(stretch.sample_keys(Purpose.MIXTURE), losses.dtype)
    picks = torch.empty_like(draws, dtype=torch.int8)
    for r in range(stretch.rounds):
        eta = settings.rate / state.gap
        log_p = log_weights(state, settings).log_softmax(-1)
        ladder = log_p.exp().cumsum(-1)
        picks[:, r] = (ladder[:, None, :-1] < (draws[:, r] * ladder[:, -1:])[..., None]).sum(-1)

        weight = stretch.weight[:, r]
        loss = weight[:, None] * (losses[:, r] - losses[:, r].amin(-1, keepdim=True))
        expected = (log_p.exp() * loss).sum(-1)
        mix_loss = -(log_p - eta[:, None] * loss).logsumexp(-1) / eta
        summed = state.losses + loss
        most = weight * settings.outlier
        after = HedgeState(
            losses=summed - summed.amin(-1, keepdim=True),
            gap=state.gap + (expected - mix_loss).clamp(min=0).minimum(most),
            variance=state.variance
            + (settings.noise > 0) * weight.maximum(settings.noise * expected.minimum(most)) ** 2,
        )
        stretch.update_where_usable(r, state, after)
    return picks


def log_weights(state: HedgeState, settings: HedgeSettings) -> Tensor:
    """ln(prior) − η (summed loss + handicap √variance), [instances, candidates], up to a constant."""
    behind = state.losses + settings.handicaps * state.variance[:, None].sqrt()
    return settings.log_prior - settings.rate / state.gap[:, None] * (behind - behind.amin(-1, keepdim=True))


@operation(stepwise=True)
def mix(state: HedgeState, stretch: Stretch, plans: Sequence[Plan], settings: HedgeSettings) -> Tensor:
    """`adahedge` on what each candidate's plan loses. Hidden rounds lose nothing, so they need no plans."""
    nothing = state.losses.new_zeros(()).expand(*stretch.weight.shape, 1)
    return adahedge(state, losses_of(stretch, plans, settings.headroom) if plans else nothing, stretch, settings)


class HedgeTuning(NamedTuple):
    """A candidate starts some steps behind. Each step is a handicap, and divides its prior weight. See `auto`."""

    eagerness: float
    handicap: float
    prior_power: float
    evidence: float = 0.0
    outlier: float = math.inf


class AdaHedge(Stateful):
    """The state of `mix`, for candidates that start these `steps` behind. `like` is [instances, boxes]."""

    in_cost_units = ("losses", "gap")
    losses: Tensor

    def __init__(self, like: Tensor, steps: Sequence[float], tuning: HedgeTuning, headroom: float) -> None:
        super().__init__()
        instances, self.n = like.shape
        self.tuning = tuning
        self.headroom = headroom * self.n
        self.keep(losses=like[:, :0], gap=like.new_full((instances,), _FIRST_GAP), variance=like.new_ones(instances))
        self.widen(steps)

    def widen(self, steps: Sequence[float]) -> None:
        """Make these the candidates. Those beyond the present ones start with the leader's summed loss."""
        behind = host.send(np.array(steps, float), self.gap.device, self.gap.dtype)
        log_prior = -self.tuning.prior_power * math.log(len(steps)) * behind
        self.keep(False, log_prior=log_prior, handicaps=self.handicap * behind)
        self.losses = torch.nn.functional.pad(self.losses, (0, len(steps) - self.losses.shape[1]))

    @property
    def handicap(self) -> float:
        return self.tuning.handicap * self.n

    @property
    def settings(self) -> HedgeSettings:
        rate = self.tuning.eagerness * math.log(len(self.handicaps))
        noise, outlier = self.tuning.evidence / self.handicap, self.tuning.outlier * self.n
        return HedgeSettings(self.log_prior, self.handicaps, rate, self.headroom, noise, outlier)

    def plan(self, blank: Stretch) -> Tensor:
        """The candidate that each hidden round and sample follows."""
        return self.update(blank, [])

    def update(self, shown: Stretch, plans: Sequence[Plan]) -> Tensor:
        """Learn from what the plans lose, and return the candidate that was drawn before each round."""
        return shown.backend.run(mix, self.as_tuple(HedgeState), shown, plans, self.settings)

    def log_weights(self) -> Tensor:
        return log_weights(self.as_tuple(HedgeState), self.settings)

    def inherit(self, old: Any, change: BoxChange) -> None:
        """With other boxes, no candidate stays far behind on its old record, beyond what noise would excuse."""
        super().inherit(old, change)
        noise = self.handicap * self.variance[:, None].sqrt() if self.tuning.evidence else 0
        self.losses.clamp_(max=change.after.edges[-1] / 2 + noise)

    def check(self) -> None:
        super().check()
        require(self.gap > 0, "the mixture's gap is not positive")
