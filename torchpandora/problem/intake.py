"""The door: whatever a user passes becomes a checked source and a constraint here, once."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from .checks import as_real, check_values
from .constraints import Constraint, as_constraint
from .sources import Baskets, Dense, Source
from .table import Table


@runtime_checkable
class Frame(Protocol):
    """A data frame of any library."""

    columns: Any


class Data(NamedTuple):
    source: Source
    constraint: Constraint  # a k that varies is [flat instances, rounds]


def _by_name(values: Tensor | Source, found: list[str], wanted: Sequence[str]) -> Tensor | Source:
    """Values whose boxes are called `found`, rearranged to `wanted`. Baskets need not mention every box."""
    place = {name: box for box, name in enumerate(wanted)}
    if new := [name for name in found if name not in place]:
        raise ValueError(f"the learner has no box {new[0]!r} ({len(new)} new); leave it out, or start afresh")
    moved = torch.tensor([place[name] for name in found], device=values.device)
    if isinstance(values, Baskets):
        return values.renumbered(moved, len(wanted))
    if absent := sorted(set(wanted) - set(found)):
        raise ValueError(f"there is no column for the learner's box {absent[0]!r}; add one, with inf if it is gone")
    return (values.tensor() if isinstance(values, Source) else values)[..., moved.argsort()]


def take(
    values: Any, select: Any = 1, names: Sequence[str] | None = None, batch_shape: Sequence[int] | None = None
) -> Data:
    """Check values [..., rounds, boxes]: a source, a tensor, an array, a data frame or a `Table`.

    With `names`, boxes that have names are put in that order. With `batch_shape`, one round [..., boxes] will do.
    """
    found = None
    if isinstance(values, Table):
        values, found = values.values, values.names
    elif names and isinstance(values, Frame):
        found = [str(name) for name in values.columns]
    if not isinstance(values, Source):
        values = as_real(values, "values")
    if names and found is not None:
        values = _by_name(values, found, names)
    elif isinstance(values, Tensor) and batch_shape is not None and values.ndim == len(batch_shape) + 1:
        values = values if found is not None else values[..., None, :]
    if len(values.shape) < 2 or 0 in values.shape:
        raise ValueError(f"values must have shape [..., rounds, boxes] with no 0, not {list(values.shape)}")
    if isinstance(values, Tensor):
        check_values(values)
        values = Dense(values)
    constraint = as_constraint(select, values.shape[-1], values.shape[:-1], values.device)
    return Data(values, constraint.map(lambda k: k.reshape(-1, values.shape[-2])))
