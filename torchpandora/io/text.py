"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from .grid import Grid
from .payload import Payload
from .settings import Settings

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Where several split the lines equally well, the earlier wins: a comma may be a decimal mark.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def _decodes(payload: Payload, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in payload.blocks():
            if re.search("[\x00-\x08]", decoder.decode(block)[:65536]):
                return False
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _check_western(payload: Payload) -> None:
    """Almost any bytes decode as Windows-1252. Western text has no long runs of accents, and no UTF-8 in it."""
    block = next(block for block in payload.blocks() if not block.isascii())
    if odd := re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81-\x83\x86-\x89\x8b][\x40-\xfc]", block):
        around = block[max(0, odd.start() - 8) : odd.end() + 8].decode("cp1252", "replace")
        raise ValueError(
            f"it is not valid UTF-8, and as Windows-1252 it has {around!r}; "
            "name its code page with --encoding (such as cp1250, cp1251, cp1252, gbk, cp932 or cp949)"
        )


def find_encoding(payload: Payload, settings: Settings, notes: list[str]) -> str:
    head = payload.head(4096)
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if settings.encoding or marked:
        options = [settings.encoding or marked or ""]
    elif head.count(0) > len(head) / 8:
        options = ["utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"]
    else:
        options = ["utf-8", "cp1252"]
    for encoding in options:
        if _decodes(payload, encoding):
            if encoding == "cp1252" and not settings.encoding:
                _check_western(payload)
                notes.append("not UTF-8, so taken as Windows-1252 (if names look wrong, set --encoding)")
            elif not encoding.startswith("utf-8"):
                notes.append(encoding.upper())
            return encoding
    raise ValueError(f"it is not {' or '.join(options)} text, nor another known format; if it is text, set --encoding")


def lines_of(payload: Payload, encoding: str) -> Iterator[str]:
    with payload.open() as file:
        lines = io.TextIOWrapper(file, encoding, newline=None)
        yield next(lines, "").lstrip("\ufeff")
        for line in lines:
            yield line.rstrip("\x1a")


def split(lines: Iterable[str], delimiter: str, quote: str = '"', first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """(line number, cells). Space as the delimiter means any run of spaces."""
    lines = (line.strip(" \n") for line in lines) if delimiter == " " else lines
    reader, line = csv.reader(lines, delimiter=delimiter, quotechar=quote, skipinitialspace=True), first
    try:
        for cells in reader:
            yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        raise ValueError(f"row {line}: {error}; is a quote left open, or the --delimiter wrong?") from None


def _find_delimiter(sample: list[str]) -> str:
    bare = [line for line in re.sub(r'"[^"]*"', "x", "".join(sample)).split("\n") if line.strip()]
    counts = {mark: sum(mark in line.strip(" ") for line in bare) for mark in list(_DELIMITERS)[:-1]}
    if max(counts.values()) == 0:
        return " "
    # A tab beside another delimiter is padding.
    counts["\t"] = sum(bool(re.search(r"(^|[^,;|\s]) *\t+ *[^,;|\s]", line.strip())) for line in bare)
    return next(mark for mark, count in counts.items() if count >= 0.8 * max(counts.values()))


def read_grid(payload: Payload, encoding: str, settings: Settings, notes: list[str]) -> tuple[Grid, str]:
    """The file's rows and its delimiter."""
    sample, size = [], 0
    for line in itertools.islice(lines_of(payload, encoding), 500):
        sample.append(line)
        if (size := size + len(line)) > 2**20:
            break
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE)
    delimiter = settings.separator or (declared[1] if declared else _find_delimiter(sample))
    notes.append(f"split at {_DELIMITERS.get(delimiter, repr(delimiter))}")

    if not settings.columns:
        settings.admit("boxes", max(len(set(line.split(delimiter))) for line in sample[:20]) - 3)
    cells, mark = 0, delimiter.encode()[-1:]
    for block in payload.blocks():
        cells += block.count(mark) + max(block.count(b"\n"), block.count(b"\r"))
        settings.admit("cells", cells)
    skipped = int(bool(declared))
    return Grid.of(
        split(itertools.islice(lines_of(payload, encoding), skipped, None), delimiter, first=1 + skipped)
    ), delimiter
