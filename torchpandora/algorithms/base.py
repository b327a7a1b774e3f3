"""A user's own algorithm, alone or as an expert of the default policy."""

import dataclasses
import functools
from typing import Any

from torch import Tensor, nn

from .calling import asked_for, name_of

BEFORE = ("costs", "available", "features", "advice", "random")  # what `order` and `limits` may ask for
AFTER = (*BEFORE, "order")  # and `update`


class Algorithm(nn.Module):
    """The base class of your own online algorithm, which plays a batch of instances at once.

    A subclass, or a `functools.partial` of one, is a policy. It is made with one argument, `like`, a tensor
    `[instances, boxes]` of the run's type and device. Keep all state in buffers whose rows are the instances. Define
    `order` and `update`, and `limits` if you want a stop of your own.

    In place of `order`, a method `fractional_order` may return x, `[instances, boxes, positions]` or with slots as in
    `sample_plans`. The attributes `rounding` and `stopping` may then name what is made of x, as in `Policy`. The
    default is Poisson rounding, and each rounding has the stop of the policy of its name.

    Each method is handed those of the following that it names as parameters. All numbers are in your units.

    - `costs` is `[instances, boxes]`. In `update` it is what each opening cost, or NaN where that was not shown.
      Elsewhere it is what each is expected to cost, which is 1 until a cost has been seen.
    - `available` is booleans `[instances, boxes]`.
    - `features` is `[instances, d]`. Give it a default if some rounds have none.
    - `advice` is `[instances, boxes]`, and is `-inf` for an absent box. It too may need a default.
    - `random` has the methods `uniform(*shape)` and `normal(*shape)`, which give `[instances, *shape]`. An instance's
      draws depend only on the seed, its index and the round.
    - `order`, in `update` only, is the order that you gave for the round.
    - `subgradient`, in `update` only, is that of the round's relaxed cost at the x that you gave, and has its shape.
      With bandit feedback, some rounds then open every box as the paper's do, and it is 0 in the others.

    Examples:
        >>> class Counts(tp.Algorithm):
        ...     def __init__(self, like):
        ...         super().__init__()
        ...         self.register_buffer("hits", torch.zeros_like(like))
        ...
        ...     def order(self):
        ...         return self.hits.argsort(dim=-1, descending=True, stable=True)
        ...
        ...     def update(self, values):
        ...         self.hits += values == 0
        >>> tp.simulate(tp.Baskets([[2], [2], [2]], 3), policy=Counts).cost
        tensor([3., 1., 1.])
    """

    def order(self, *args: Any, **asked: Any) -> Tensor:
        """Return the next round's order, `[instances, boxes]`. It may be called again, so it should change no state."""
        raise NotImplementedError

    def update(self, *args: Any, **asked: Any) -> None:
        """Learn from the round's values `[instances, boxes]`, its first argument. They are NaN where not shown."""
        raise NotImplementedError

    def limits(self, *args: Any, **asked: Any) -> Tensor:
        """Return the highest price to accept after each opening, `[instances, boxes]`. Its first argument is the order.

        Without this method, the stop is learned.
        """
        raise NotImplementedError


def class_of(maker: Any) -> Any:
    return class_of(maker.func) if isinstance(maker, functools.partial) else maker


def is_algorithm(maker: Any) -> bool:
    return isinstance(class_of(maker), type) and issubclass(class_of(maker), Algorithm)


def asks(maker: Any) -> dict[str, dict[str, bool]]:
    """For each method that the class gives, what it asks for, and whether it can do without."""
    own = class_of(maker)
    fractional = own.order is Algorithm.order and callable(getattr(own, "fractional_order", None))
    offered = {"order": (BEFORE, 1), "update": (AFTER, 2), "limits": (BEFORE, 2)}
    if fractional:
        offered = {"fractional_order": (BEFORE, 1), "update": ((*AFTER, "subgradient"), 2), "limits": (BEFORE, 2)}
    given = [name for name in offered if getattr(own, name) is not getattr(Algorithm, name, None)]
    if missing := [name for name in list(offered)[:2] if name not in given]:
        other = ", or one called fractional_order" * (missing[0] == "order")
        raise ValueError(f"{name_of(maker)} needs a method called {missing[0]}{other}")
    return {name: asked_for(getattr(own, name), *offered[name]) for name in given}


@dataclasses.dataclass(frozen=True, init=False)
class OwnPolicy:
    """A policy of one `Algorithm`."""

    algorithms: tuple[Any, ...]

    def __init__(self, *algorithms: Any) -> None:
        for maker in algorithms:
            if not is_algorithm(maker):
                hint = "; give the class, not an instance" * isinstance(maker, Algorithm)
                raise ValueError(f"{maker!r} is not a subclass of Algorithm, or a partial of one{hint}")
            asks(maker)
        if len(set(map(name_of, algorithms))) < len(algorithms):
            raise ValueError("two of these algorithms have the same name")
        object.__setattr__(self, "algorithms", algorithms)

    def uses(self, extra: str) -> bool:
        """Whether one of them asks for this `extra`, such as "features" or "advice"."""
        return any(extra in asked for maker in self.algorithms for asked in asks(maker).values())

    def __str__(self) -> str:
        return name_of(self.algorithms[0])


class Auto(OwnPolicy):
    """The default policy, with your own algorithms as further candidates. It keeps its guarantee however they play.

    Args:
        *algorithms: Subclasses of `Algorithm`, or `functools.partial`s of them.

    Examples:
        >>> class Backwards(tp.Algorithm):
        ...     def __init__(self, like):
        ...         super().__init__()
        ...         self.register_buffer("fixed", torch.arange(like.shape[1]).flip(0).repeat(len(like), 1))
        ...
        ...     def order(self):
        ...         return self.fixed
        ...
        ...     def update(self, values):
        ...         pass
        >>> "Backwards" in tp.simulate(tp.streams.planted(8, 20), policy=tp.Auto(Backwards)).candidates
        True
    """

    def __str__(self) -> str:
        return "+".join(["auto", *map(name_of, self.algorithms)])
