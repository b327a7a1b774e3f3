"""How a file is to be read, and how large it may be."""

import codecs
import dataclasses
import math
from typing import Any

from ..arguments import one_of, positive

FORMATS = ("table", "long", "baskets")
REPEATS = ("mean", "min", "max", "first", "last")
MAX_BOXES, MAX_CELLS, MAX_BYTES = 100_000, 200_000_000, 2**30


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `read`. None means: decide from the file if it is clear, and ask if it is not."""

    format: str | None = None
    cover: bool | None = None
    maximize: bool = False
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
    max_boxes: float = MAX_BOXES
    max_cells: float = MAX_CELLS
    max_bytes: float = MAX_BYTES

    def __post_init__(self) -> None:
        for name, choices in (("format", FORMATS), ("repeats", REPEATS), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                one_of(getattr(self, name), choices, name)
        for name in ("max_boxes", "max_cells", "max_bytes"):
            positive(getattr(self, name), name)
        if self.maximize != (self.best_possible is not None):
            raise ValueError("--maximize and --best-possible V go together: a value is then V minus the entry")
        if self.maximize and (self.cover or not math.isfinite(_number(self.best_possible))):
            raise ValueError("--maximize needs a finite --best-possible, and does not go with --cover")
        if self.missing not in (None, "skip") and math.isnan(_number(self.missing)):
            raise ValueError(f"--missing takes inf, skip or a number, not {self.missing!r}")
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

    def admit(self, kind: str, amount: float) -> None:
        """Refuse `amount` boxes, cells or bytes if that is past the limit."""
        limit = getattr(self, f"max_{kind}")
        if amount > limit:
            unpacked = " unpacked" * (kind == "bytes")
            raise ValueError(
                f"it holds at least {amount:,.0f} {kind}{unpacked}, past the limit of {limit:,.0f}; "
                f"raise the limit with --max-{kind}"
            )


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
