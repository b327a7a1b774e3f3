"""A user's own algorithm, alone or as an expert of the default policy."""

import dataclasses
import functools
from typing import Any

from torch import Tensor, nn

from .calling import asked_for, name_of

BEFORE = ("costs", "available", "features", "advice", "random")  # what `order` and `limits` may ask for
AFTER = (*BEFORE, "order")  # and `update`


class Algorithm(nn.Module):
    """Your own online algorithm, for a batch of instances. Its class, or a `functools.partial` of it, is a policy.

    The class is called with `like`, a tensor [instances, boxes] of the run's type and device. Keep all state in buffers
    whose rows are the instances. Give `order` and `update`, and `limits` for a stop of your own.

    In place of `order`, a method `fractional_order` may return x, [instances, boxes, positions or slots] as in
    `sample_plans`. The attributes `rounding` and `stopping` may then name what is made of it, as in `Policy`. By
    default that is Poisson rounding, and each rounding has the stop of the policy of its name.

    Each method is handed whichever of these it names as a parameter. All numbers are in your units.

    Args:
        costs: [instances, boxes]. In `update`, what opening cost, and NaN where it was not shown; else what it is
            expected to cost, which is 1 until a cost has been seen.
        available: booleans [instances, boxes].
        features: [instances, d].
        advice: [instances, boxes], and −inf for a box that is absent.
        random: `random.uniform(*shape)` and `random.normal(*shape)` give [instances, *shape]. An instance's draws
            depend on the seed, its index and the round alone.
        order: in `update` only, the order that it gave for the round.
        subgradient: in `update` only, that of the round's relaxed cost at the x that it gave, with the shape of x. With
            bandit feedback, rounds then explore as the paper's do, and it is 0 in the others.
    """

    def order(self, *args: Any, **asked: Any) -> Tensor:
        """The order [instances, boxes] of the next round. It may be called again, so it should change no state."""
        raise NotImplementedError

    def update(self, *args: Any, **asked: Any) -> None:
        """Learn from the round's values [instances, boxes], its first argument. They are NaN where not shown."""
        raise NotImplementedError

    def limits(self, *args: Any, **asked: Any) -> Tensor:
        """From the order, its first argument: stop after opening j if the price is at most limits[:, j].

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
    """The default policy with more experts. It keeps its guarantee, however badly they play.

    Args:
        algorithms: subclasses of `Algorithm`, or `functools.partial`s of them.
    """

    def __str__(self) -> str:
        return "+".join(["auto", *map(name_of, self.algorithms)])
