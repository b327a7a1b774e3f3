"""Printing, in which users' text cannot act on the terminal."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

from ..text import visible


def say(line: str = "", stream: Any = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    print(visible(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def say_table(rows: Any, indent: str = "") -> None:
    rows = [[visible(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say(indent + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def say_json(data: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""

    def strict(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: strict(value) for key, value in item.items()}
        if isinstance(item, list):
            return [strict(value) for value in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(strict(data), indent=2, allow_nan=False))


@contextlib.contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Callable[[int, int], None] | None]:
    if not (sys.stderr.isatty() if wanted is None else wanted):
        yield None
        return
    from tqdm import tqdm

    bars: list[Any] = []

    def show(done: int, total: int) -> None:
        if not bars:
            bars.append(tqdm(total=total, initial=done, unit=" rounds", unit_scale=True, leave=False, smoothing=0.05))
        bars[0].update(done - bars[0].n)

    try:
        yield show
    finally:
        for bar in bars:
            bar.close()
