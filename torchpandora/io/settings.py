"""How a file is to be read, and how large it may be."""

import codecs
import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any

from ..arguments import one_of, positive
from .doubt import PastLimit

FORMATS = ("table", "long", "baskets")
REPEATS = ("mean", "min", "max", "first", "last")
USEFUL = ("finite", "nonzero")
# The options that say what a file's entries stand for. A saved learner keeps them, and the first decide its goal.
DECISIVE = ("maximize", "best_possible", "cover", "cutoff", "schedule", "penalty")
_STATUSES = ("status_column", "expected_column", "success", "failed")
MEANING = (*DECISIVE, *_STATUSES, "useful", "cost_column", "cost_columns", "missing", "repeats")
_COLUMNS = ("round_column", "box_column", "value_column", "status_column", "expected_column", "cost_column")
ROLES = (*_COLUMNS, "format", "columns", "drop", "id_column", "transpose")
FOR_TABLES = (
    *_COLUMNS,
    "cost_columns",
    "transpose",
    "failed",
    "success",
    "schedule",
)  # they say that a file is a table
# What baskets, and the builds of a test suite, cannot honour.
NOT_FOR_BASKETS = (*FOR_TABLES, "maximize", "cutoff", "useful", "decimal")
NOT_FOR_BUILDS = (*(name for name in NOT_FOR_BASKETS if name not in ("cost_column", "decimal")), "id_column")
COMPANIONS = ("costs", "features", "advice")  # options that name another file
MAX_BOXES, MAX_CELLS, MAX_BYTES = 100_000, 200_000_000, 2**30


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `read`. None means: decide from the file if it is clear, and ask if it is not."""

    format: str | None = None
    cover: bool | None = None
    maximize: bool | None = None
    best_possible: float | None = None
    missing: str | float | None = None
    repeats: str | None = None
    header: bool | None = None
    id_column: bool | None = None
    columns: list[str] | None = None
    rename_duplicates: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    drop: list[str] | None = None
    useful: str | None = None
    cutoff: float | None = None
    status_column: str | None = None
    success: list[str] | None = None
    cost_column: str | None = None
    costs: Any = None
    features: Any = None
    advice: Any = None
    skip_bad: bool = False
    schedule: bool | None = None
    round_column: list[str] | None = None
    box_column: list[str] | None = None
    value_column: str | None = None
    expected_column: str | None = None
    transpose: bool | None = None
    failed: list[str] | None = None
    keep_summaries: bool = False
    max_boxes: float = MAX_BOXES
    max_cells: float = MAX_CELLS
    max_bytes: float = MAX_BYTES
    cost_columns: str | None = None
    penalty: float | None = None

    def __post_init__(self) -> None:
        for name, choices in (("format", FORMATS), ("repeats", REPEATS), ("useful", USEFUL), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                one_of(getattr(self, name), choices, name)
        for name in ("max_boxes", "max_cells", "max_bytes"):
            positive(getattr(self, name), name)
        if bool(self.maximize) != (self.best_possible is not None):
            raise ValueError("--maximize and --best-possible V go together: a value is then V minus the entry")
        if self.maximize and (self.cover or not math.isfinite(_number(self.best_possible))):
            raise ValueError("--maximize needs a finite --best-possible, and does not go with --cover")
        if self.missing not in (None, "skip", "absent") and math.isnan(_number(self.missing)):
            raise ValueError(f"--missing takes absent, inf, skip or a number, not {self.missing!r}")
        if self.cutoff is not None and (self.maximize or not 0 < _number(self.cutoff) < math.inf):
            raise ValueError("--cutoff takes a positive number, and does not go with --maximize")
        if len(given := self.given(("costs", "cost_column", "cost_columns"))) > 1:
            raise ValueError(f"give --{given[0]} or --{given[1]}, but not both".replace("_", "-"))
        if self.penalty is not None:
            positive(self.penalty, "--penalty")
        for name in ("cover", "maximize", "costs", "cost_column", "cost_columns", "advice", "penalty") * bool(
            self.schedule
        ):
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise ValueError(
                    f"--schedule makes boxes from runtimes, and does not go with --{name.replace('_', '-')}"
                )
        if self.useful and not self.cover:
            raise ValueError("--useful says which entries --cover takes as useful, so it needs that too")
        if self.expected_column is not None and self.status_column is None:
            raise ValueError("--expected-column is compared with a status, so it needs --status-column too")
        for name in ("columns", "drop", "success", "round_column", "box_column", "failed"):
            if isinstance(listed := getattr(self, name), str | numbers.Number):
                object.__setattr__(self, name, [item.strip() for item in str(listed).split(",")])
            elif listed is not None:
                object.__setattr__(self, name, [str(item) for item in listed])
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(f"--delimiter takes one character, tab or space, not {self.delimiter!r}")
        try:
            if self.encoding is not None and not codecs.lookup(self.encoding)._is_text_encoding:
                raise LookupError
        except LookupError:
            raise ValueError(f"unknown --encoding {self.encoding!r}; try utf-8, cp1252, cp1251 or shift_jis") from None

    @property
    def separator(self) -> str | None:
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(self.delimiter or "", self.delimiter)

    @property
    def failures(self) -> frozenset[str]:
        """The words of --failed, in lower case."""
        return frozenset(word.lower() for word in self.failed or ())

    @property
    def failed_numbers(self) -> list[float]:
        return [number for number in map(_number, self.failed or ()) if math.isfinite(number)]

    def given(self, names: Iterable[str]) -> list[str]:
        """Those of these options that ask for something."""
        return [name for name in names if getattr(self, name) is not None and getattr(self, name) is not False]

    def refuse(self, names: Iterable[str], kind: str) -> None:
        """These options cannot be honoured for this kind of file."""
        for name in self.given(names):
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {kind}")

    def refuse_values(self, kind: str) -> None:
        """The same for a file that lists useful boxes."""
        if self.cover is False or self.format not in (None, "baskets"):
            raise ValueError(
                f"{'--no-cover' if self.cover is False else f'--format {self.format}'} does not apply to {kind}"
            )

    @property
    def filler(self) -> float | None:
        """The finite entry that stands for a missing one."""
        return number if math.isfinite(number := _number(self.missing)) else None

    @property
    def meaning(self) -> dict[str, Any]:
        """As plain data."""
        given = {name: getattr(self, name) for name in MEANING}
        return {
            name: value.item() if hasattr(value, "item") else value
            for name, value in given.items()
            if value is not None
        }

    def admit(self, kind: str, amount: float) -> None:
        """Refuse `amount` boxes, cells or bytes if that is past the limit."""
        limit = getattr(self, f"max_{kind}")
        if amount > limit:
            unpacked = " unpacked" * (kind == "bytes")
            raise PastLimit(
                f"it holds at least {amount:,.0f} {kind}{unpacked}, past the limit of {limit:,.0f}; "
                f"raise the limit with --max-{kind}"
            )


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
