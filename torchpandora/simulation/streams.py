"""Generated data. A stream computes its values on its device, a chunk at a time, so a long one takes little memory.

Every stream takes the number of boxes `n`, the number of `rounds`, and these keywords:

- `instances` adds a leading dimension of independent instances, so that the shape is `[instances, rounds, boxes]`.
- `seed` fixes the values, which depend only on the seed, the instance and the round.
- `dtype` is float32 or float64, and `device` is where the values are made.

Most streams give each box a quality q = 0.02 + 0.6 u⁴, where u is uniform on (0, 1). That makes a few good boxes among
many poor ones. A box's value is exponential with the mean 3 / q. In set cover, it is useful with the probability q.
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
    """Independent boxes, each of which keeps one quality q. The value of a box is exponential with the mean 3 / q.

    Args:
        n: The number of boxes.
        rounds: The number of rounds.
        cover: Make it set cover, in which a box holds 0 with the probability q, and otherwise `inf`.
        **common: `instances`, `seed`, `dtype` and `device`, as for every stream.

    Returns:
        A stream `[..., rounds, boxes]`, whose `optimum()` for one box is exact.

    Examples:
        >>> tp.streams.independent(8, 100, instances=4).tensor().shape
        torch.Size([4, 100, 8])
    """
    return _Stream(Recipe(n, cover), rounds, **common)


def correlated(n: int, rounds: int, *, components: int = 5, cover: bool = False, **common: Any) -> Stream:
    """Rounds of several kinds, each with its own qualities, so that some boxes are good together.

    Each round is of kind j = 1, 2, ... with a probability in proportion to 1 / j. Within a kind, boxes are independent.

    Args:
        n: The number of boxes.
        rounds: The number of rounds.
        components: The number of kinds.
        cover: Make it set cover, in which every value is 0 or `inf`.
        **common: `instances`, `seed`, `dtype` and `device`, as for every stream.

    Returns:
        A stream `[..., rounds, boxes]`.

    Examples:
        >>> tp.streams.correlated(8, 100, cover=True).tensor().unique()
        tensor([0., inf])
    """
    return _Stream(Recipe(n, cover, whole(components, "components")), rounds, **common)


def planted(n: int, rounds: int, *, size: int = 4, noise: float = 0.05, **common: Any) -> Stream:
    """Set cover in which a few hidden boxes cover every round.

    In each round one hidden box is useful. It is the j-th of them with a probability in proportion to 1 / j.

    Args:
        n: The number of boxes.
        rounds: The number of rounds.
        size: The number of hidden boxes.
        noise: The probability that any other box is useful too.
        **common: `instances`, `seed`, `dtype` and `device`, as for every stream.

    Returns:
        A stream `[..., rounds, boxes]`.

    Examples:
        >>> values = tp.streams.planted(8, 100, size=3, noise=0).tensor()
        >>> (values == 0).any(0).sum().item()
        3
    """
    if whole(size, "size") > whole(n, "n") or not 0 <= noise <= 1:
        raise ValueError(f"planted needs size <= n and 0 <= noise <= 1, not size={size}, n={n}, noise={noise}")
    return _Stream(Recipe(n, True, int(size), noise=float(noise)), rounds, **common)


def drifting(n: int, rounds: int, *, period: int = 500, cover: bool = False, **common: Any) -> Stream:
    """Independent boxes whose qualities move along a straight line to new random ones in each period.

    Args:
        n: The number of boxes.
        rounds: The number of rounds.
        period: The number of rounds that a move takes.
        cover: Make it set cover, in which every value is 0 or `inf`.
        **common: `instances`, `seed`, `dtype` and `device`, as for every stream.

    Returns:
        A stream `[..., rounds, boxes]`, whose `segments` are the rounds at which the periods end.

    Examples:
        >>> tp.streams.drifting(8, 250, period=100).segments
        (100, 200, 250)
    """
    return _Stream(Recipe(n, cover, period=whole(period, "period"), glide=True), rounds, **common)


def switching(n: int, rounds: int, *, period: int = 500, cover: bool = False, **common: Any) -> Stream:
    """Independent boxes whose qualities jump to new random ones after each period.

    Args:
        n: The number of boxes.
        rounds: The number of rounds.
        period: The number of rounds between two jumps.
        cover: Make it set cover, in which every value is 0 or `inf`.
        **common: `instances`, `seed`, `dtype` and `device`, as for every stream.

    Returns:
        A stream `[..., rounds, boxes]`, whose `segments` are the rounds at which the periods end.

    Examples:
        >>> tp.simulate(tp.streams.switching(8, 200, period=100)).regret("switching").shape
        torch.Size([200])
    """
    return _Stream(Recipe(n, cover, period=whole(period, "period")), rounds, **common)


def adversarial(
    n: int, rounds: int, *, useful: int | None = None, against: str = "cumulative", slots: str = "auto", **common: Any
) -> Stream:
    """The worst case for a deterministic policy: in each round, only the last boxes of its order are useful.

    It is made by playing that policy, so it is stored whole, and is the same for every instance.

    Args:
        n: The number of boxes.
        rounds: The number of rounds.
        useful: How many boxes are useful in a round. The default is n / 4.
        against: The name of the policy.
        slots: The `slots` with which that policy is played.
        **common: `instances`, `seed`, `dtype` and `device`, as for every stream.

    Returns:
        A stream `[..., rounds, boxes]`.

    Examples:
        >>> stream = tp.streams.adversarial(8, 20, useful=2, against="greedy")
        >>> tp.simulate(stream, policy="greedy").mean_cost.item()
        7.0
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
    """Rounds from a distribution of your own.

    The draws use torch's default generator, which is seeded for each chunk of rounds and then put back as it was. So
    hindsight sees the same rounds again, but a CPU and a GPU draw different ones. Other threads should not use that
    generator meanwhile.

    Args:
        n: The number of boxes.
        rounds: The number of rounds.
        draw: A `torch.distributions` object over one value, or over the n values of a round. It may also be a function
            of `like`, a tensor `[instances, rounds, boxes]`, that returns values of that shape. If the function has
            parameters named `rounds` or `instances`, it is handed their numbers, from 0.
        **common: `instances`, `seed`, `dtype` and `device`, as for every stream.

    Returns:
        A stream `[..., rounds, boxes]`.

    Examples:
        >>> stream = tp.streams.custom(8, 100, torch.distributions.Uniform(0.0, 10.0))
        >>> torch.equal(stream.tensor(), stream.tensor())
        True
    """
    blank = _Stream(Recipe(n, False), rounds, **common)
    return Custom(draw, blank, blank._key)


def reactive(n: int, rounds: int, adversary: Any, **common: Any) -> Stream:
    """Rounds that an adversary chooses, each from the orders played before it. It never sees the coming order.

    Each policy and replica meets an adversary of its own, one round at a time. The values are kept for hindsight.

    Args:
        n: The number of boxes.
        rounds: The number of rounds.
        adversary: A function from the orders `[instances, rounds so far, boxes]` to values `[instances, boxes]`. If it
            has parameters named `like` or `random`, it is handed those as an `Algorithm` is. For an adversary with a
            state, give a class. That is called with `like` for each run, and must make such a function.
        **common: `instances`, `seed`, `dtype` and `device`, as for every stream.

    Returns:
        A stream `[..., rounds, boxes]`.

    Examples:
        This one makes the last box of the previous order the only useful one.

        >>> def hide(orders, like):
        ...     if orders.shape[1] == 0:
        ...         return like
        ...     return torch.full_like(like, torch.inf).scatter(1, orders[:, -1, -1:], 0.0)
        >>> tp.simulate(tp.streams.reactive(4, 3, hide), policy=tp.Plan([0, 1, 2, 3], [0.0] * 4)).cost
        tensor([1., 4., 4.])
    """
    blank = _Stream(Recipe(n, False), rounds, **common)
    return Reactive(adversary, blank, blank._key)
