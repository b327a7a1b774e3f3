"""The door: whatever a user passes becomes checked sources and a constraint here, once."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..rows import in_order_of
from .checks import as_flags, as_real, as_tensor, check_costs, check_dtype, check_values, refuse_first
from .constraints import Constraint, as_constraint
from .costs import Fixed, check_fixed, unit_of
from .extras import NO_EXTRAS, Chunk, Extras
from .features import matched, with_names
from .names import is_positional, labels_of, places_of, unlabelled
from .sources import Baskets, Cast, Dense, Masked, Rows, Source
from .table import Table


class Data(NamedTuple):
    source: Source
    constraint: Constraint  # a k that varies is [flat instances, rounds]
    extras: Extras[Source] = NO_EXTRAS
    opening_cost: Fixed | None = None  # if costs were given, and are the same in every round
    feature_names: list[str] | None = None
    names: Sequence[str] | None = None  # of the boxes

    @property
    def even(self) -> bool:
        """Whether every box costs the same, in every round."""
        return not (self.extras.varies or isinstance(self.opening_cost, tuple))

    def read(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Chunk:
        """See `Source.chunk`."""
        return Chunk(
            self.source.chunk(instances, rounds, backend),
            self.constraint.map(lambda k: k[instances[:, None], self.source.numbers(rounds)]),
            self.extras.map(lambda source: source.chunk(instances, rounds, backend)),
        )

    def without_hints(self) -> "Data":
        """With no features and no advice, which change what a learner does but not what anything costs."""
        return self._replace(extras=self.extras._replace(features=None, advice=None))

    def pieces(self, instance: int = 0) -> Iterator[Chunk]:
        """One instance's values and costs, [1, some rounds, boxes] at a time, on the CPU in float64."""
        (rounds, n), index = self.source.shape[-2:], torch.tensor([instance], device=self.source.device)
        plain, step = self.without_hints(), max(1, 2**21 // n)
        for start in range(0, rounds, step):
            yield plain.read(index, slice(start, start + step)).to(torch.empty(0, dtype=torch.float64, device="cpu"))

    def rows(self, index: Tensor) -> "Data":
        """These rounds, without a copy."""
        constraint, extras = self.constraint.map(lambda k: k[:, index]), self.extras.map(lambda part: Rows(part, index))
        return self._replace(source=Rows(self.source, index), constraint=constraint, extras=extras)

    def repeated(self, rounds: int) -> "Data":
        """The first so many rounds. They start again if there are too few."""
        return self.rows(torch.arange(rounds, device=self.source.device) % self.source.shape[-2])


def _by_name(values: Tensor | Source, found: list[str], wanted: Sequence[str]) -> Tensor | Source:
    """Values whose boxes are called `found`, rearranged to `wanted`. Baskets need not mention every box."""
    place = {name: box for box, name in enumerate(wanted)}
    if new := [name for name in found if name not in place]:
        raise ValueError(f"the learner has no box {new[0]!r} ({len(new)} new); leave it out, or call add_boxes")
    if isinstance(values, Baskets):
        return values.renumbered(torch.tensor([place[name] for name in found], device=values.device), len(wanted))
    if absent := sorted(set(wanted) - set(found)):
        raise ValueError(
            f"there is no column for the learner's box {absent[0]!r}; add one and mark it in available=, "
            "or call remove_boxes"
        )
    return (values.tensor() if isinstance(values, Source) else values)[..., places_of(found, wanted, "values")]


def per_box(data: Any, name: str, names: Sequence[str] | None, own: Sequence[str] | None = None) -> Tensor:
    """`data` [..., boxes] as a tensor. If it is labelled, its boxes are put in the order of `names`.

    Input with no labels lines up with the values as they were given, whose boxes are called `own`.
    """
    labels, tensor = labels_of(data), as_tensor(unlabelled(data), name)
    if labels and not isinstance(data, Mapping) and is_positional(labels) and set(labels) != set(names or ()):
        labels = None
    if labels is None:
        lined_up = own and names and set(own) == set(names) and tensor.shape[-1:] == (len(own),)
        return tensor[..., places_of(own or (), names or (), name)] if lined_up else tensor
    if names is None and not all(label.isdigit() for label in labels):
        raise ValueError(f"{name} names its boxes, but the values do not; name them too, or give a plain array")
    return tensor[..., places_of(labels, names or [str(box) for box in range(len(labels))], name)]


def fixed_costs(costs: Any, n: int, names: Sequence[str] | None, whole_set: bool = True) -> Fixed:
    """`opening_cost` as a number, [boxes], or a mapping by name."""
    if not hasattr(costs, "__len__") or isinstance(costs, str) or getattr(costs, "ndim", 1) == 0:
        return check_fixed(costs, whole_set)
    listed = as_real(per_box(costs, "opening_cost", names), "opening_cost")
    if listed.shape != (n,):
        hint = "; costs for each round go with the values, in the call" * (listed.ndim > 1)
        raise ValueError(f"opening_cost must be a number or have shape [{n}], not {list(listed.shape)}{hint}")
    return check_fixed(listed.tolist(), whole_set)


def _fitted(part: Tensor, name: str, shape: Sequence[int], device: torch.device, one_round: bool) -> Tensor:
    """`part` as a view of this shape. Features keep their own width."""
    wanted = (*shape[:-1], part.shape[-1] if name == "features" and part.ndim else shape[-1])
    part = part[..., None, :] if one_round and part.ndim == len(shape) - 1 else part
    fits = all(size in (1, full) for size, full in zip(part.shape[::-1], wanted[::-1], strict=False))
    if not (fits and 1 + (name == "features") <= part.ndim <= len(wanted) and part.shape[-1] == wanted[-1] > 0):
        layout = [*wanted[:-1], "d"] if name == "features" else list(wanted)
        raise ValueError(f"{name} must have shape [{', '.join(map(str, layout))}], not {list(part.shape)}")
    return part.detach().to(device)


def known_features(
    given: Any, known: list[str] | None, names: list[str] | None = None
) -> tuple[Tensor, list[str] | None]:
    """Features as a tensor, in the order of the `known` names, and what they are called. `names` are a table's."""
    features, found = with_names(given)
    if (found := found or names) and known and features.shape[-1:] == (len(found),):
        return matched(features, found, known), known
    return features, found


def as_features(given: Tensor, device: torch.device) -> Tensor:
    features = given.detach().to(device)
    features = as_real(features.float() if features.dtype == torch.bool else features, "features")
    refuse_first(features.isinf(), features, "features", "must be finite, or NaN if it is missing")
    return features


def check_extras(given: Extras[Tensor], shape: Sequence[int], device: torch.device, one_round: bool) -> Extras[Tensor]:
    """Each in its own shape, which broadcasts to `shape`. Whatever stands at an absent box is ignored."""
    names = ("opening_cost", *Extras._fields[1:])
    costs, available, features, advice = (
        None if part is None else _fitted(part, name, shape, device, one_round)
        for part, name in zip(given, names, strict=True)
    )
    available = None if available is None else as_flags(available)
    if costs is not None:
        costs = as_real(costs, "opening_cost")
        costs = costs if available is None else costs.where(available, 0)
        check_costs(costs)
    if features is not None:
        features = as_features(features, device)
    if advice is not None:
        advice = as_real(advice.float() if advice.dtype == torch.bool else advice, "advice")
        advice = advice if available is None else advice.where(available, -math.inf)
        refuse_first(advice.isnan(), advice, "advice", "must be a score; -inf puts a box last")
    return Extras(costs, available, features, advice)


def _largest(source: Source) -> float:
    """Of the finite entries. Those of a source that is not stored are small."""
    inner = source.source if isinstance(source, Masked | Rows) else source
    if isinstance(inner, Dense):
        stored = inner.values[tuple(slice(None if step else 1) for step in inner.values.stride())]
        return max(float(piece.nan_to_num(0, 0).max()) for piece in stored.split(max(1, 2**22 // stored[0].numel())))
    return _largest(inner) if inner is not source else 1e4


def _overflows(data: Data, dtype: torch.dtype) -> bool:
    """Whether a selection, in the user's units or in openings, could pass the largest number and seem infeasible."""
    unit, dearest = unit_of(data.opening_cost or 1.0), 0.0
    if isinstance(data.opening_cost, tuple):  # a learner's unit leaves out a box that is far dearer than the rest
        positive = sorted(cost for cost in data.opening_cost if cost > 0)
        unit, dearest = (
            min(unit, positive[(len(positive) - 1) // 2] * len(positive) / len(data.opening_cost)),
            positive[-1],
        )
    if data.extras.costs is not None:
        unit = 1e-3 * _largest(data.extras.costs) or 1.0
    top, rank = torch.finfo(dtype).max, data.constraint.rank
    if not 1e4 / top < unit < top / 1e8 or dearest / unit > top**0.4:  # its square is summed
        return True
    safe = unit >= 1 and rank == 1 and data.source.dtype.itemsize <= dtype.itemsize
    return not safe and _largest(data.source) > top * min(1, unit) / rank


def check_range(data: Data, dtype: torch.dtype) -> None:
    if _overflows(data, dtype):
        hint = "use float64" if dtype == torch.float32 else "use inf for a box that cannot be selected"
        raise ValueError(f"the values, or their ratio to the opening cost, are too large for {dtype}; {hint}")


def widened(data: Data) -> Data:
    """In float64, if float32 could not hold the values in units of the opening cost."""
    if not _overflows(data, data.source.dtype):
        return data
    check_range(data, check_dtype(torch.float64, data.source.device))
    return data._replace(source=Cast(data.source, torch.float64))


def names_of(values: Any) -> list[str] | None:
    """Of the boxes, if the values have any."""
    return values.names if isinstance(values, Table) else labels_of(values)


def _unpacked(table: Table, given: Extras[Any]) -> Extras[Any]:
    own = table.opening_cost, table.available, table.features, table.advice
    return Extras(*(mine if theirs is None else theirs for mine, theirs in zip(own, given, strict=True)))


def take(
    values: Any,
    select: Any = 1,
    extras: Extras[Any] = NO_EXTRAS,
    names: Sequence[str] | None = None,
    batch_shape: Sequence[int] | None = None,
    feature_names: list[str] | None = None,
) -> Data:
    """Check values [..., rounds, boxes]: a source, a tensor, an array, a data frame or a `Table`.

    `extras.costs` is any form of `opening_cost`. With `names`, boxes that have names are put in that order, and so are
    features with `feature_names`. With `batch_shape`, one round [..., boxes] will do.
    """
    if isinstance(values, Data):
        return values
    found = names_of(values)
    select = in_order_of(values, select, "select")
    named = zip(extras, ("opening_cost", *Extras._fields[1:]), strict=True)
    extras = Extras(
        *(in_order_of(values, part, name) if getattr(part, "ndim", 0) == 2 else part for part, name in named)
    )
    own_names = values.feature_names if isinstance(values, Table) and extras.features is None else None
    if isinstance(values, Table):
        values, extras = values.values, _unpacked(values, extras)
    if not isinstance(values, Source):
        values = as_real(unlabelled(values), "values")
    if names and found and len(values.shape) == 1 and is_positional(found) and set(found) != set(names):
        found = None  # a series with no index of its own
    if names and found is not None and found != list(names):
        values = _by_name(values, found, names)
    one_round = isinstance(values, Tensor) and batch_shape is not None and values.ndim == len(batch_shape) + 1
    if one_round := one_round and (found is None or not batch_shape):
        values = values[..., None, :]
    if len(values.shape) < 2 or 0 in values.shape:
        raise ValueError(f"values must have shape [..., rounds, boxes] with no 0, not {list(values.shape)}")

    shape, names, fixed = values.shape, names or found, None
    costs, available, advice = (
        None
        if part is None or (name == "opening_cost" and not hasattr(part, "__len__"))
        else per_box(part, name, names, found)
        for part, name in zip(
            (extras.costs, extras.available, extras.advice), ("opening_cost", "available", "advice"), strict=True
        )
    )
    if extras.costs is not None and (costs is None or costs.ndim < 2):
        fixed, costs = fixed_costs(extras.costs if costs is None else costs, shape[-1], None), None
    features, called = (
        (None, None) if extras.features is None else known_features(extras.features, feature_names, own_names)
    )
    checked = check_extras(Extras(costs, available, features, advice), shape, values.device, one_round)
    sources = checked.map(lambda part: Dense(part.expand(*shape[:-1], -1)))
    if isinstance(values, Tensor):
        check_values(values, checked.available)
        values = Dense(values)
    constraint = as_constraint(select, shape[-1], shape[:-1], values.device).map(lambda k: k.reshape(-1, shape[-2]))
    source = values if sources.available is None else Masked(values, sources.available)
    return Data(source, constraint, sources, fixed, called, names)
