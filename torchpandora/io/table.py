"""What a reader finds in a file, before it becomes a `Table`."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import numpy as np


@dataclasses.dataclass
class Entries:
    """A file's numbers [rounds, boxes] before they are interpreted, with NaN where one is missing."""

    numbers: np.ndarray
    names: list[str]
    where: Callable[[int, int], str]  # (round, box) -> its place in the file
    ids: Callable[[], list[str]] | None = None  # of the rounds
    id_name: str = ""
    costs: np.ndarray | None = None  # like the numbers
    higher: str | Literal[False] | None = None  # what says that higher is better; False if something says the opposite
    marked: bool = False  # failure is marked by inf, so a finite entry is a success
    sorted_by_box: bool = False
    measured: np.ndarray | None = None  # the numbers before a status made some infinite
    cutoff: float | None = None  # the time limit, if the file states it


@dataclasses.dataclass
class Sets:
    """Baskets: round r holds boxes[starts[r] : starts[r + 1]]."""

    boxes: np.ndarray
    starts: np.ndarray
    names: list[str]
    ids: Callable[[], list[str]] | None = None
    id_name: str = ""
    costs: np.ndarray | None = None  # [rounds, boxes]
    available: np.ndarray | None = None
