"""What may come with the values of each round."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from .constraints import Constraint

_Part = TypeVar("_Part")


class Extras(NamedTuple, Generic[_Part]):
    """Each is [..., rounds, boxes], or None. All but the costs are known before their round."""

    costs: _Part | None = None
    available: _Part | None = None
    features: _Part | None = None  # [..., rounds, d]
    advice: _Part | None = None

    def map(self, change: Callable[[_Part], Any]) -> "Extras[Any]":
        return Extras(*(None if part is None else change(part) for part in self))

    @property
    def varies(self) -> bool:
        """Whether what it costs to pass a box can change from round to round."""
        return self.costs is not None or self.available is not None


NO_EXTRAS: Extras[Any] = Extras()


class Chunk(NamedTuple):
    """Checked rounds [instances, rounds, ...], in the user's units. An absent box has the value inf."""

    values: Tensor
    constraint: Constraint
    extras: Extras[Tensor] = NO_EXTRAS

    def to(self, like: Tensor) -> "Chunk":
        """On the device of `like`, with values of its type."""
        constraint = self.constraint.map(lambda tensor: tensor.to(like.device))
        extras = self.extras.map(lambda tensor: tensor.to(like.device))
        return Chunk(self.values.to(like), constraint, extras)

    def part(self, some: slice) -> "Chunk":
        return Chunk(
            self.values[:, some], self.constraint.at(slice(None), some), self.extras.map(lambda part: part[:, some])
        )
