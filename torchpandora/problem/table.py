"""Rounds whose boxes have names. It needs no torch, so a bad file is refused before that is imported."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Table:
    """Rounds read from a file. Pass it to `simulate`, `hindsight`, `compare` or a `Learner`."""

    values: Any  # a float64 tensor [rounds, boxes], or `Baskets`
    names: list[str]  # of the boxes
    description: str  # one line on how the file was read
    opening_cost: Any = None  # [boxes] or [rounds, boxes], if costs were read
    available: Any = None  # [rounds, boxes], if some boxes are absent
    features: Any = None  # [rounds, d], if features were read
    advice: Any = None  # [rounds, boxes], if advice was read
    meaning: dict[str, Any] | None = None  # the options of `read` that say what the entries stand for
    sorted_by_box: bool = False  # a long table's rows seem to be, so its rounds are in no order of time
