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
    """Rounds read from a file. Pass it to `simulate`, `hindsight`, `compare` or a `Learner`.

    Attributes:
        values: a float64 tensor [rounds, boxes], or `Baskets`.
        names: of the boxes.
        description: one line on how the file was read.
        opening_cost: [boxes] or [rounds, boxes], if costs were read.
        available: [rounds, boxes], if some boxes are absent.
        features, advice: [rounds, d] and [rounds, boxes], if they were read.
        meaning: the options of `read` that say what the entries stand for.
        sorted_by_box: a long table's rows seem to be, so its rounds are in no order of time.
        in_time_order: the rounds are known, or taken, to follow each other in time.
        warnings: what was doubtful in the file, but not refused.
        feature_names: of the columns of `features`.
        runs: with `schedule`, the `solvers`, their time `limits`, and each run's `times` and whether it `solved`.
        waits: for each failing build of the plugin's history, the seconds to its first failure, and the usual order's.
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
