"""Numbers that a kernel keeps side by side, and that torch code reads by name."""

import inspect
from typing import Any, ClassVar, Self

import torch
from torch import Tensor


def _column(index: int) -> property:
    return property(lambda record: record.packed[..., index])


class Record:
    """Each annotated field of a subclass is a view of one column of `packed` [..., fields]."""

    fields: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        cls.fields = tuple(inspect.get_annotations(cls))
        for index, name in enumerate(cls.fields):
            setattr(cls, name, _column(index))

    def __init__(self, packed: Tensor) -> None:
        self.packed = packed

    def __getitem__(self, index: Any) -> Self:
        """Index the leading dimensions."""
        return type(self)(self.packed[index])

    @classmethod
    def of(cls, **columns: Tensor) -> Self:
        """From a tensor for each field. They broadcast."""
        return cls(torch.stack(torch.broadcast_tensors(*(columns[name] for name in cls.fields)), -1))

    @classmethod
    def empty(cls, like: Tensor, *shape: int) -> Self:
        return cls(like.new_empty(*shape, len(cls.fields)))

    def where(self, mask: Tensor, other: Self) -> Self:
        """Its own entries where `mask` [...] holds, and elsewhere the other's."""
        return type(self)(self.packed.where(mask[..., None], other.packed))


class Totals(Record):
    """What a played round comes to."""

    cost: Tensor
    opened: Tensor  # how many boxes
    scenario_aware: Tensor  # the cost of the same order, stopped at the best moment
    spent: Tensor  # the part of the cost that went on openings


class Report(Record):
    """What FTRL says of a round."""

    relaxed_cost: Tensor
    gap: Tensor  # its certified error
    sweeps: Tensor  # of the projection
    residual: Tensor


class Line(Record):
    """A stop: the limit on the price is floor + paid × (straight + curved √paid)."""

    floor: Tensor
    straight: Tensor
    curved: Tensor
