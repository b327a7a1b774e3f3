"""Features that have names, which are matched by them and never by position.

A column of words stands for one feature for each word. That is 1 where the column has the word and else 0, and is
called "column = word".
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..text import IS, MOST_WORDS
from .checks import as_tensor
from .names import labels_of, unlabelled

_FLAGS = {"true": 1.0, "false": 0.0}


def _number(cell: Any) -> float | None:
    """None for a word, and NaN for a cell that is missing."""
    if isinstance(cell, str) and (not cell.strip() or cell.lower() in _FLAGS):
        return _FLAGS.get(cell.lower(), math.nan)
    try:
        return float(cell)
    except ValueError:
        return None
    except TypeError:
        if cell is None or type(cell).__name__ == "NAType":
            return math.nan
        raise ValueError(f"features must be numbers or words, not {cell!r}") from None


def _columns(given: Any) -> list[Any]:
    """Of a mapping, a series or a frame. Those of one round are single cells."""
    if isinstance(given, Mapping):
        return list(given.values())
    if hasattr(given, "iloc"):
        return given.tolist() if given.ndim == 1 else [given.iloc[:, j] for j in range(given.shape[1])]
    return given.columns if hasattr(given, "column_names") else [given[name] for name in given.columns]


def _encoded(labels: Sequence[str], columns: Sequence[Any]) -> tuple[Tensor, list[str]]:
    """The numbers come first, and then each column's words in their sorted order, as when a file is read."""
    numbers, words = list[tuple[str, np.ndarray]](), list[tuple[str, np.ndarray]]()
    for label, column in zip(labels, columns, strict=True):
        cells = np.asarray(column, object)
        found = [_number(cell) for cell in cells.flat]
        declared = list(column.cat.categories) if str(getattr(column, "dtype", "")) == "category" else []
        if None not in found and None not in map(_number, declared):
            numbers.append((label, np.array(found, float).reshape(cells.shape)))
            continue
        spelled = ["" if own != own else str(cell) for cell, own in zip(cells.flat, found, strict=True)]
        if len(known := sorted({*spelled, *map(str, declared)})) > MOST_WORDS:
            raise ValueError(f"the feature {label!r} holds free text; leave it out, or turn it into numbers")
        table = np.reshape(spelled, cells.shape)
        words += [(f"{label}{IS}{word}", table == word) for word in known]
    names, parts = zip(*numbers, *words, strict=True)
    if len({part.shape for part in parts}) > 1:
        raise ValueError("every feature must have the same number of rounds")
    return torch.from_numpy(np.stack(parts, -1).astype(float)), list(names)


def with_names(given: Any) -> tuple[Tensor, list[str] | None]:
    """Features [..., d] as a tensor, and their names if they have any."""
    if not (labels := labels_of(given)):
        return as_tensor(unlabelled(given), "features", missing=True), None
    try:
        return as_tensor(unlabelled(given), "features", missing=True), labels
    except ValueError:
        return _encoded(labels, _columns(given))


def _made_up(names: Sequence[str]) -> bool:
    """Whether they only number the columns, as pandas and a file without a header do."""
    return all(name.isdecimal() for name in names)


def _words(names: Sequence[str]) -> dict[str, str]:
    """The column of each feature that stands for a word."""
    return {name: name.partition(IS)[0] for name in names if IS in name}


def matched(features: Tensor, found: Sequence[str], known: Sequence[str]) -> Tensor:
    """Features [..., d] that are called `found`, as those that a learner knows.

    A word that is not in these rounds is 0. What the learner has never had is left out, with a warning.
    """
    if list(found) == list(known) or (set(found) != set(known) and (_made_up(found) or _made_up(known))):
        return features
    place = {name: j for j, name in enumerate(found)}
    if len(place) < len(found) or len(set(known)) < len(known):
        raise ValueError("two features have the same name, so they cannot be matched to the learner's")
    theirs, ours, columns = _words(found), _words(known), []
    for name in known:
        column = ours.get(name)
        if name in place:
            columns.append(features[..., place[name]])
        elif column in theirs.values():
            columns.append(torch.zeros_like(features[..., 0]))
        elif column in place:  # in these rounds, all its words look like numbers or are missing
            cells, wanted = features[..., place[column]], _number(name.partition(IS)[2])
            same = cells.isnan() if wanted != wanted else cells == (math.nan if wanted is None else wanted)
            columns.append(same.to(features.dtype))
        elif name in theirs.values():
            raise ValueError(f"the feature {name!r} holds words, but the learner was given numbers for it")
        else:
            raise ValueError(f"features has no column {column or name!r}, which the learner has learned from")
    worded = set(ours.values())
    unused = (name if theirs.get(name) in worded else theirs.get(name, name) for name in found if name not in known)
    if new := sorted(set(unused) - worded):
        shown = ", ".join(map(repr, new[:3])) + f" and {len(new) - 3} more" * (len(new) > 3)
        warnings.warn(f"the learner has no feature {shown}, so it plans without", UserWarning, stacklevel=2)
    return torch.stack(columns, -1)
