"""Generated data for studies. A stream is a function of (seed, instance, round), computed on its device.

Every stream takes `(n, rounds)` and the keywords `instances` (a leading dimension, if given), `seed`,
`dtype` and `device`. Pass it to `simulate`, or call `.tensor()` for the values. `.optimum()` is the best plan for its
distribution.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Recipe
from torchpandora_kernels.constants import QUALITY_FLOOR, QUALITY_RANGE, VALUE_MEAN

from ..arguments import whole
from ..backends import Backend, choose, operation
from ..learners import protocol
from ..learners.drivers.live.plans import round_plan
from ..learners.learner import Learner
from ..problem.randomness import Purpose, derive, permutation, seed_key, uniform, unit
from ..problem.sources import Dense
from .custom import Custom
from .optimum import Stream, exponential_indices
from .reactive import Reactive

__all__ = ["adversarial", "correlated", "custom", "drifting", "independent", "planted", "reactive", "switching"]


def _keys(key: int, instances: Tensor) -> Tensor:
    return derive(derive(torch.full_like(instances, key), instances), Purpose.STREAM)[:, None]


def _qualities(fixed: Tensor, label: Tensor | int, n: int, dtype: torch.dtype) -> Tensor:
    """A few good boxes and many poor ones, the same whenever `label` is."""
    return QUALITY_FLOOR + QUALITY_RANGE * uniform(derive(fixed, label), n, dtype) ** 4


@operation()
def generate(recipe: Recipe, key: int, instances: Tensor, rounds: Tensor | range, dtype: torch.dtype) -> Tensor:
    """[instances, rounds, boxes]. `rounds` is a range, or numbers [instances or 1, rounds].

    A box of quality q is useful with probability q, or else has an exponential value of mean 3 / q.
    """
    n, device = recipe.n, instances.device
    if isinstance(rounds, range):
        rounds = torch.arange(rounds.start, rounds.stop, device=device)[None]
    keys = _keys(key, instances)
    fixed, fresh = derive(keys, 0), derive(derive(keys, 1), rounds)
    ladder = (1 / torch.arange(1, recipe.kinds + 1, dtype=dtype, device=device)).cumsum(0)
    kind = (unit(derive(fresh, -1), dtype)[..., None] * ladder[-1] > ladder[:-1]).sum(-1)
    if recipe.noise >= 0:
        quality = (permutation(fixed, n) == kind[..., None]).to(dtype).clamp(min=recipe.noise)
    else:
        quality = _qualities(fixed, rounds // recipe.period if recipe.period else kind, n, dtype)
    if recipe.glide:
        progress = (rounds % recipe.period).to(dtype)[..., None] / recipe.period
        quality = quality.lerp(_qualities(fixed, rounds // recipe.period + 1, n, dtype), progress)
    noise = uniform(fresh, n, dtype)
    return (
        torch.zeros_like(noise).where(noise < quality, math.inf)
        if recipe.cover
        else -VALUE_MEAN * noise.log() / quality
    )


class _Stream(Stream):
    def __init__(
        self,
        recipe: Recipe,
        rounds: int,
        *,
        instances: int | None = None,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
        device: Any = "cpu",
    ) -> None:
        batch = () if instances is None else (whole(instances, "instances"),)
        self.shape = (*batch, whole(rounds, "rounds"), whole(recipe.n, "n"))
        self.dtype, self.device = dtype, torch.device(device)
        self._recipe, self._key = (
            recipe._replace(n=self.shape[-1], cover=bool(recipe.cover)),
            seed_key(whole(seed, "seed", 0)),
        )

    @property
    def segments(self) -> tuple[int, ...] | None:  # type: ignore[override]
        period, rounds = self._recipe.period, self.shape[-2]
        return (*range(period, rounds, period), rounds) if period else None

    def why_no_optimum(self) -> str | None:
        return 'its distribution changes; use switching regret, regret("switching")' if self._recipe.period else None

    def reservation_values(self, instances: Tensor, costs: Tensor) -> Tensor | None:
        if self._recipe.kinds > 1 or self._recipe.noise >= 0:
            return None
        qualities = _qualities(derive(_keys(self._key, instances), 0), 0, self._recipe.n, self.dtype)
        qualities = qualities[:, 0].cpu().double()
        return costs / qualities if self._recipe.cover else exponential_indices(VALUE_MEAN / qualities, costs)

    def chunk(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Tensor:
        some = range(*rounds.indices(self.shape[-2])) if isinstance(rounds, slice) else rounds
        return (backend or choose("auto", self.device)).run(
            generate, self._recipe, self._key, instances, some, self.dtype
        )


class _Stored(Dense, Stream):
    def why_no_optimum(self) -> str:
        return "an adversary chose its rounds"


def independent(n: int, rounds: int, *, cover: bool = False, **common: Any) -> Stream:
    """Independent boxes of unequal quality. `cover` makes the values 0 or inf.

    There are `n` boxes and this many `rounds`. `common` is `instances`, `seed`, `dtype` and `device`.
    """
    return _Stream(Recipe(n, cover), rounds, **common)


def correlated(n: int, rounds: int, *, components: int = 5, cover: bool = False, **common: Any) -> Stream:
    """Rounds of `components` kinds, each with its own good boxes. `cover` makes the values 0 or inf.

    There are `n` boxes and this many `rounds`. `common` is `instances`, `seed`, `dtype` and `device`.
    """
    return _Stream(Recipe(n, cover, whole(components, "components")), rounds, **common)


def planted(n: int, rounds: int, *, size: int = 4, noise: float = 0.05, **common: Any) -> Stream:
    """Set cover in which `size` hidden boxes cover every round; any box is also useful with probability `noise`.

    There are `n` boxes and this many `rounds`. `common` is `instances`, `seed`, `dtype` and `device`.
    """
    if whole(size, "size") > whole(n, "n") or not 0 <= noise <= 1:
        raise ValueError(f"planted needs size <= n and 0 <= noise <= 1, not size={size}, n={n}, noise={noise}")
    return _Stream(Recipe(n, True, int(size), noise=float(noise)), rounds, **common)


def drifting(n: int, rounds: int, *, period: int = 500, cover: bool = False, **common: Any) -> Stream:
    """Independent boxes whose qualities glide to new ones every `period` rounds. `cover` makes the values 0 or inf.

    There are `n` boxes and this many `rounds`. `common` is `instances`, `seed`, `dtype` and `device`.
    """
    return _Stream(Recipe(n, cover, period=whole(period, "period"), glide=True), rounds, **common)


def switching(n: int, rounds: int, *, period: int = 500, cover: bool = False, **common: Any) -> Stream:
    """Independent boxes whose qualities jump to new ones every `period` rounds. `cover` makes the values 0 or inf.

    There are `n` boxes and this many `rounds`. `common` is `instances`, `seed`, `dtype` and `device`.
    """
    return _Stream(Recipe(n, cover, period=whole(period, "period")), rounds, **common)


def adversarial(
    n: int, rounds: int, *, useful: int | None = None, against: str = "cumulative", slots: str = "auto", **common: Any
) -> Stream:
    """The bad case for the deterministic policy `against`: the last `useful` boxes of its order (n/4) are useful.

    It is made by playing that policy with these `slots`, so it is stored, and is the same for every instance.
    There are `n` boxes and this many `rounds`. `common` is `instances`, `seed`, `dtype` and `device`.
    """
    blank = _Stream(Recipe(n, True), rounds, **common)
    last = max(1, n // 4) if useful is None else whole(useful, "useful")
    if last > n:
        raise ValueError(f"useful is {last}, but there are only {n} boxes")
    victim = Learner(n, policy=against, slots=slots, dtype=blank.dtype, device=blank.device)
    values = torch.full((rounds, n), math.inf, dtype=blank.dtype, device=blank.device)
    for row in values:
        row[round_plan(victim.strategy, protocol.blank(victim.strategy)).order[-last:].tolist()] = 0
        victim(row)
    return _Stored(values.expand(blank.shape))


def custom(n: int, rounds: int, draw: Any, **common: Any) -> Stream:
    """Rounds from a distribution of your own, drawn a chunk at a time, and the same again for hindsight.

    Args:
        n, rounds, common: as for every stream.
        draw: a `torch.distributions` object over one value or over the n of a round; or a function of `like`
            [instances, rounds, boxes] that returns values of that shape, from torch's own random numbers. It is
            handed the numbers of the `rounds` and of the `instances`, from 0, if it names those as parameters.
    """
    blank = _Stream(Recipe(n, False), rounds, **common)
    return Custom(draw, blank, blank._key)


def reactive(n: int, rounds: int, adversary: Any, **common: Any) -> Stream:
    """Rounds that an adversary chooses, each from the orders played before it. It never sees the coming draw.

    Args:
        n, rounds, common: as for every stream.
        adversary: a function of the orders [instances, rounds so far, boxes] that returns values [instances, boxes].
            It is handed `like` and `random`, as an `Algorithm` is, if it names those as parameters. For one with a
            state, give a class: it is called with `like` for each run, and what it makes is the function.
    """
    blank = _Stream(Recipe(n, False), rounds, **common)
    return Reactive(adversary, blank, blank._key)
