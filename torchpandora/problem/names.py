"""Matching labelled input to the boxes: data frames, series and mappings go by name, never by position."""

import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import one_of


def labels_of(data: Any) -> list[str] | None:
    """The names along the last dimension: a frame's columns, a series' index or a mapping's keys."""
    if isinstance(data, Mapping):
        return [str(name) for name in data]
    if hasattr(data, "column_names"):
        return list(data.column_names)
    labels = getattr(data, "columns", data.index if hasattr(data, "iloc") else None)
    return None if labels is None else [str(name) for name in labels]


def unlabelled(data: Any) -> Any:
    """A mapping's entries, with the boxes in the last dimension. Anything else converts to an array as it is."""
    if not isinstance(data, Mapping):
        return data
    entries = [entry.tolist() if hasattr(entry, "tolist") else entry for entry in data.values()]
    if entries and all(isinstance(entry, list | tuple) for entry in entries):
        if len(set(map(len, entries))) > 1:
            raise ValueError("every box of a mapping must have the same number of rounds")
        return list(zip(*entries, strict=True))
    return entries


def is_positional(labels: Sequence[str]) -> bool:
    """Whether these are the labels that pandas makes up when it is given none."""
    return all(label == str(place) for place, label in enumerate(labels))


def places_of(found: Sequence[str], wanted: Sequence[str], what: str) -> list[int]:
    """Where each of the boxes `wanted` is among those `found` in `what`."""
    place = {name: index for index, name in enumerate(found)}
    if len(place) < len(found):
        twice = next(name for index, name in enumerate(found) if place[name] != index)
        raise ValueError(f"{what} names box {twice!r} twice")
    if lacking := [name for name in wanted if name not in place]:
        raise ValueError(f"{what} has no entry for box {lacking[0]!r} ({len(lacking)} missing)")
    if unknown := sorted(place.keys() - set(wanted)):
        raise ValueError(f"{what} names a box {unknown[0]!r} that does not exist ({len(unknown)} in all)")
    return [place[name] for name in wanted]


def columns_at(part: Tensor | None, source: Any, fill: Any) -> Tensor | None:
    """The boxes of `part` [..., boxes] at the places `source`, with `fill` where a place is −1."""
    return None if part is None else torch.cat([part, torch.full_like(part[..., :1], fill)], -1)[..., source]


def listed(names: Any) -> list[Any]:
    """One name or several, as a list."""
    plain = names.tolist() if hasattr(names, "tolist") else names
    return [plain] if isinstance(plain, str | numbers.Integral) else list(plain)


def spelled(labels: Sequence[Any]) -> tuple[list[str], list[str]]:
    """The names as text, and those of them that are whole numbers."""
    names = [str(label) for label in labels]
    if len(set(names)) < len(names):
        raise ValueError(f"box {Counter(names).most_common(1)[0][0]!r} is named twice")
    numbered = [label for label in labels if isinstance(label, int | np.integer) and not isinstance(label, bool)]
    return names, list(map(str, numbered))


def as_mask(available: Any, names: list[str]) -> Any:
    """`available` as booleans, if it lists the boxes that are there."""
    if available is None or labels_of(available) is not None:
        return available
    items = listed(available)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        return items
    if len(items) == len(names) > len(set(items)) and set(items) <= {0, 1}:
        return [bool(item) for item in items]
    for name in (there := set(map(str, items))) - set(names):
        one_of(name, names, "box in available,")
    return [name in there for name in names]
