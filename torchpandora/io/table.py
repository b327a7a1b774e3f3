"""What a reader finds in a file, before it becomes a `Table`."""

import dataclasses
from typing import Any

import numpy as np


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
