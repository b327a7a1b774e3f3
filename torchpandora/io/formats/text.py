"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from ..doubt import Warn
from ..settings import Settings
from .grid import Grid
from .payload import Payload

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Where several split the lines equally well, the earlier wins: a comma may be a decimal mark.
_OPENING, _INSIDE, _GAP = re.compile(' *"'), re.compile('(?:[^"]++|"")*+'), re.compile(" *")
_LONGEST, _FIRST_ROWS = 2**25, 500
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def _decodes(payload: Payload, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in payload.blocks():
            # Most blocks are ASCII, which needs no decoding to be known as UTF-8.
            if encoding == "utf-8" and block.isascii() and not decoder.getstate()[0]:
                if np.frombuffer(block[:4096], np.uint8).min() <= 8:
                    return False
            elif re.search("[\x00-\x08]", decoder.decode(block)[:4096]):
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


def marked_encoding(head: bytes) -> str | None:
    """The one that a byte-order mark gives, or that the zeros of UTF-16 show."""
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    if head.count(0) > len(head) / 8:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return None


def check_lines(payload: Payload, settings: Settings) -> None:
    """Refuse a line too long to be a row, before anything tries to hold it."""
    if payload.head(4096).lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"[", b"{"):  # JSON needs no line breaks
        return
    if payload.breaks_every(_LONGEST // 2):
        return
    length, marks = 0, 0
    for block in payload.blocks():
        if b"\n" in block or b"\r" in block:
            length = marks = 0
        elif (length := length + len(block)) > _LONGEST:
            cells = f", with at least {marks:,} cells" * (marks > 1000)
            raise ValueError(f"it has a line of over {_LONGEST >> 20} MiB{cells}; each round needs a line of its own")
        else:
            marks += max(block.count(mark.encode()) for mark in _DELIMITERS)


def find_encoding(payload: Payload, settings: Settings, notes: list[str]) -> str:
    marked = marked_encoding(payload.head(4096))
    options = [known] if (known := settings.encoding or marked) else ["utf-8", "cp1252"]
    for encoding in options:
        if _decodes(payload, encoding):
            if encoding == "cp1252" and not settings.encoding:
                _check_western(payload)
                notes.append(Warn("not UTF-8, so taken as Windows-1252 (if names look wrong, set --encoding)"))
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


def _quoted_row(line: str, more: Iterator[str], delimiter: str, number: int) -> tuple[list[str], int]:
    """The cells of a row that has quotes, and how many more lines it took. The csv module limits a cell's length."""
    cells, place, taken = [], 0, 0
    while True:
        pieces = []
        if opening := _OPENING.match(line, place):
            place = opening.end()
            while (end := _INSIDE.match(line, place).end()) == len(line):  # type: ignore[union-attr]
                pieces.append(line[place:].rstrip("\n") + "\n")
                if (line := next(more, None)) is None:  # type: ignore[assignment]
                    raise ValueError(f"row {number} has a quote that is left open; is the --delimiter wrong?")
                place, taken = 0, taken + 1
            pieces.append(line[place:end])
            place = end + 1
        elif delimiter == " ":
            place = _GAP.match(line, place).end()  # type: ignore[union-attr]
        end = line.find(delimiter, place)
        cells.append("".join(pieces).replace('""', '"') + line[place : None if end < 0 else end])
        if end < 0:
            return cells, taken
        place = end + 1


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """(line number, cells). Space as the delimiter means any run of spaces."""
    lines, number = iter(lines), first
    for line in lines:
        if '"' in line:
            cells, taken = _quoted_row(line, lines, delimiter, number)
        else:
            cells, taken = (
                line.split(delimiter) if delimiter != " " else list(filter(None, line.rstrip("\n").split(" "))),
                0,
            )
        yield number, cells
        number += 1 + taken


def _find_delimiter(sample: list[str]) -> str:
    bare = [line for line in re.sub(r'"[^"]*"', "x", "".join(sample)).split("\n") if line.strip()]
    counts = {mark: sum(mark in line.strip(" ") for line in bare) for mark in list(_DELIMITERS)[:-1]}
    if max(counts.values()) == 0:
        return " "
    # A tab beside another delimiter is padding.
    counts["\t"] = sum(bool(re.search(r"(^|[^,;|\s]) *\t+ *[^,;|\s]", line.strip())) for line in bare)
    return next(mark for mark, count in counts.items() if count >= 0.8 * max(counts.values()))


class Text:
    """A delimited file whose size has been admitted."""

    def __init__(self, payload: Payload, encoding: str, settings: Settings, notes: list[str]) -> None:
        self.payload, self.encoding, self.short = payload, encoding, False
        sample, size = [], 0
        for line in itertools.islice(lines_of(payload, encoding), _FIRST_ROWS):
            sample.append(line)
            if (size := size + len(line)) > 2**20:
                break
        declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE)
        self.delimiter = settings.separator or (declared[1] if declared else _find_delimiter(sample))
        self._skipped = int(bool(declared))
        notes.append(f"split at {_DELIMITERS.get(self.delimiter, repr(self.delimiter))}")
        if not (settings.columns or settings.transpose):
            bare = (re.sub(r'"[^"]*"| +', " ", line) for line in sample[:20] if len(line) > settings.max_boxes)
            settings.admit("boxes", max((line.strip().count(self.delimiter) for line in bare), default=0) - 2)
        self._scan(settings)

    def _scan(self, settings: Settings) -> None:
        """Count the cells, and see whether any could have spaces around it or a line break in it."""
        cells, quotes, tail, mark = 0, 0, b"\n", self.delimiter.encode()[-1:]
        # Arrow takes a quote after a space for text, cannot split at runs of spaces, and knows few encodings.
        self.irregular = not self.encoding.startswith(("utf-8", "cp125")) or not mark.isascii()
        self.spaced, self.multiline, left = False, False, self.payload.size
        for block in self.payload.blocks():
            codes, line_end = np.frombuffer(block, np.uint8), 10 if b"\n" in block else 13
            if cells + left > settings.max_cells:  # a cell takes at least a byte
                cells += int(np.count_nonzero(codes == mark[0]) + np.count_nonzero(codes == line_end))
                settings.admit("cells", cells)
            self.spaced = self.spaced or b" " in block or (mark != b"\t" and b"\t" in block) or not block.isascii()
            if quotes % 2 or b'"' in block:
                places = np.flatnonzero(codes == ord('"'))
                before = quotes + places.searchsorted(np.flatnonzero(codes == line_end))
                quotes, self.multiline = quotes + len(places), self.multiline or bool((before % 2).any())
                if self.spaced and b' "' in (joined := tail + block):
                    self.irregular |= re.search(rb"[\r\n" + re.escape(mark) + rb'] +"', joined) is not None
            self.irregular |= mark == b" " and b"  " in tail[-1:] + block
            tail, left = block[-256:], left - len(block)
        self.irregular |= quotes % 2 == 1

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        lines = itertools.islice(lines_of(self.payload, self.encoding), self._skipped, None)
        return split(lines, self.delimiter, 1 + self._skipped)

    def first_rows(self) -> Grid:
        """They are all of it if it turns out to be `short`."""
        rows, cells, self.short = [], 0, True
        for row in self.rows():
            rows.append(row)
            cells += len(row[1]) * any(cell.strip() for cell in row[1])
            if (len(rows) >= _FIRST_ROWS and cells > _FIRST_ROWS) or (len(rows) >= 4 and cells > 50_000):
                self.short = False
                break
        return Grid.of(rows)
