"""Rounds whose boxes have names. It needs no torch, so a bad file is refused before that is imported."""

import dataclasses
from typing import Any, NamedTuple


class Runs(NamedTuple):
    """The runtimes that a schedule's boxes were made from."""

    solvers: list[str]
    limits: list[float]  # rising to the cutoff. Box s × len(limits) + j is solver s with limit j
    times: Any  # an array [rounds, solvers]: when the run ended; inf if it did not, and 0 if the solver was absent
    solved: Any  # like the times


@dataclasses.dataclass(frozen=True)
class Table:
    """The rounds that `read` returns. Pass it to `simulate`, `hindsight`, `compare` or a `Learner`.

    Attributes:
        values: A float64 tensor `[rounds, boxes]`, or `Baskets`.
        names: The names of the boxes.
        description: One line on how the file was read.
        opening_cost: `[boxes]` or `[rounds, boxes]`, if costs were read.
        available: Booleans `[rounds, boxes]`, if some boxes are absent.
        features: `[rounds, d]`, if they were read.
        feature_names: The names of the columns of `features`.
        advice: `[rounds, boxes]`, if it was read.
        meaning: The options of `read` that say what the entries stand for.
        sorted_by_box: Whether a long table's rows seem to be sorted by box, so that its rounds are in no order of time.
        in_time_order: Whether the rounds are known, or taken, to follow each other in time.
        warnings: What was doubtful in the file, but not refused.
        runs: With `schedule`, the `solvers`, their time `limits`, and each run's `times` and whether it `solved`.
        waits: For each failing build of the plugin's history, the seconds to its first failure, and the seconds that
            the usual order would have taken.

    Examples:
        >>> columns = {"fast": [3.0, 9.0], "thorough": [4.0, 1.5]}
        >>> table = tp.read(columns, maximize=False, costs={"fast": 1, "thorough": 5})
        >>> tp.hindsight(table).upper.item()
        5.75
    """

    values: Any
    names: list[str]
    description: str
    opening_cost: Any = None
    available: Any = None
    features: Any = None
    advice: Any = None
    meaning: dict[str, Any] | None = None
    sorted_by_box: bool = False
    feature_names: list[str] | None = None
    runs: Runs | None = None
    in_time_order: bool = False
    warnings: tuple[str, ...] = ()
    waits: tuple[tuple[float, float], ...] = ()
