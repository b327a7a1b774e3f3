"""Generated data for studies. A stream is a function of (seed, instance, round), computed on its device.

Every stream takes `(n, rounds)` and the keywords `instances` (a leading dimension, if given), `seed`,
`dtype` and `device`. Pass it to `simulate`, or call `.tensor()` for the values.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..arguments import whole
from ..learners.learner import Learner
from ..problem.randomness import Purpose, derive, instance_keys, permutation, uniform, unit
from ..problem.sources import Dense, Source

__all__ = ["adversarial", "correlated", "drifting", "independent", "planted", "switching"]


@dataclasses.dataclass(frozen=True)
class _Draws:
    """The randomness of a chunk: `fixed` keys [N, 1] for an instance's make-up, `fresh` [N, R] for its rounds."""

    fixed: Tensor
    fresh: Tensor
    rounds: Tensor
    n: int
    dtype: torch.dtype

    def traits(self, label: Tensor | int) -> Tensor:
        """A uniform number for each box, the same whenever `label` is."""
        return uniform(derive(self.fixed, label), self.n, self.dtype)

    def choice(self, options: int) -> Tensor:
        """Option j with probability proportional to 1 / (j + 1)."""
        ladder = (1 / torch.arange(1, options + 1, dtype=self.dtype, device=self.fresh.device)).cumsum(0)
        return (unit(derive(self.fresh, -1), self.dtype)[..., None] * ladder[-1] > ladder[:-1]).sum(-1)

    def values(self, quality: Tensor, cover: bool) -> Tensor:
        """A box of quality q is useful with probability q, or else has an exponential value of mean 3 / q."""
        noise = uniform(self.fresh, self.n, self.dtype)
        return torch.zeros_like(noise).where(noise < quality, math.inf) if cover else -3 * noise.log() / quality


class _Stream(Source):
    def __init__(
        self,
        rule: Callable[[_Draws], Tensor],
        n: int,
        rounds: int,
        *,
        instances: int | None = None,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
        device: Any = "cpu",
    ) -> None:
        batch = () if instances is None else (whole(instances, "instances"),)
        self.shape, self.dtype, self.device = (
            (*batch, whole(rounds, "rounds"), whole(n, "n")),
            dtype,
            torch.device(device),
        )
        self._rule, self._seed = rule, whole(seed, "seed", 0)

    def _chunk(self, instances: Tensor, rounds: Tensor | slice) -> Tensor:
        keys, numbers = (
            derive(instance_keys(self._seed, instances), Purpose.STREAM)[:, None],
            self._numbers(rounds),
        )
        return self._rule(
            _Draws(derive(keys, 0), derive(derive(keys, 1), numbers), numbers, self.shape[-1], self.dtype)
        )


def _quality(traits: Tensor) -> Tensor:
    """A few good boxes and many poor ones."""
    return 0.02 + 0.6 * traits**4


def independent(n: int, rounds: int, *, cover: bool = False, **common: Any) -> Source:
    """Independent boxes of unequal quality. `cover` makes the values 0 or inf."""
    return _Stream(lambda draws: draws.values(_quality(draws.traits(0)), cover), n, rounds, **common)


def correlated(n: int, rounds: int, *, components: int = 5, cover: bool = False, **common: Any) -> Source:
    """Each round is of one of `components` kinds, and each kind has its own good boxes."""
    kinds = whole(components, "components")
    return _Stream(lambda draws: draws.values(_quality(draws.traits(draws.choice(kinds))), cover), n, rounds, **common)


def planted(n: int, rounds: int, *, size: int = 4, noise: float = 0.05, **common: Any) -> Source:
    """Set cover in which `size` hidden boxes cover every round; any box is also useful with probability `noise`."""
    if whole(size, "size") > whole(n, "n") or not 0 <= noise <= 1:
        raise ValueError(f"planted needs size <= n and 0 <= noise <= 1, not size={size}, n={n}, noise={noise}")

    def rule(draws: _Draws) -> Tensor:
        hidden = permutation(draws.fixed, n) == draws.choice(size)[..., None]
        return draws.values(hidden.to(draws.dtype).clamp(min=noise), cover=True)

    return _Stream(rule, n, rounds, **common)


def drifting(n: int, rounds: int, *, period: int = 500, cover: bool = False, **common: Any) -> Source:
    """Independent boxes whose qualities glide to new ones every `period` rounds."""
    length = whole(period, "period")

    def rule(draws: _Draws) -> Tensor:
        epoch, progress = draws.rounds // length, (draws.rounds % length).to(draws.dtype)[..., None] / length
        return draws.values(_quality(draws.traits(epoch)).lerp(_quality(draws.traits(epoch + 1)), progress), cover)

    return _Stream(rule, n, rounds, **common)


def switching(n: int, rounds: int, *, period: int = 500, cover: bool = False, **common: Any) -> Source:
    """Independent boxes whose qualities jump to new ones every `period` rounds."""
    length = whole(period, "period")
    return _Stream(
        lambda draws: draws.values(_quality(draws.traits(draws.rounds // length)), cover), n, rounds, **common
    )


def adversarial(
    n: int, rounds: int, *, useful: int | None = None, against: str = "cumulative", **common: Any
) -> Source:
    """The bad case for the deterministic policy `against`: the last `useful` boxes of its order (n/4) are useful.

    It is made by playing that policy, so it is stored, and is the same for every instance.
    """
    blank = _Stream(lambda draws: draws.traits(0), n, rounds, **common)
    last = max(1, n // 4) if useful is None else whole(useful, "useful")
    if last > n:
        raise ValueError(f"useful is {last}, but there are only {n} boxes")
    victim = Learner(n, policy=against, dtype=blank.dtype, device=blank.device)
    values = torch.full((rounds, n), math.inf, dtype=blank.dtype, device=blank.device)
    for row in values:
        row[victim.strategy.decide(victim._blank()).plan.order.flatten()[-last:].long()] = 0
        victim(row)
    return Dense(values.expand(blank.shape))
