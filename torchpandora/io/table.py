"""What reading gives."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Table:
    """Rounds read from a file. Pass it to `simulate`, `hindsight`, `compare` or a `Learner`."""

    values: Any  # a float64 tensor [rounds, boxes], or `Baskets`
    names: list[str]  # of the boxes
    description: str  # one line on how the file was read


@dataclasses.dataclass
class Entries:
    """A file's numbers [rounds, boxes] before they are interpreted, with NaN where one is missing."""

    numbers: np.ndarray
    names: list[str]
    where: Any  # (round, box) -> its place in the file, in words


@dataclasses.dataclass
class Sets:
    """Baskets: round r holds boxes[starts[r] : starts[r + 1]]."""

    boxes: np.ndarray
    starts: np.ndarray
    names: list[str]
