"""Durations as people write them: 535.9 us, 1m23.5s, 00:01:30. They are read as seconds."""

import re

_UNITS = {
    1e-9: "ns nsec nanosecond",
    1e-6: "us µs μs usec microsecond",
    1e-3: "ms msec millisecond",
    1.0: "s sec second",
    60.0: "m min minute",
    3600.0: "h hr hour",
    86400.0: "d day",
}
_SECONDS = {word: size for size, words in _UNITS.items() for word in words.split()}
_SECONDS |= {f"{word}s": size for word, size in _SECONDS.items() if len(word) > 2 or word == "hr"}
_PART = re.compile(
    rf"([0-9]+(?:\.[0-9]+)?(?:e[+-]?[0-9]+)?)\s?({'|'.join(sorted(_SECONDS, key=len, reverse=True))})\s?"
)
_CLOCK = re.compile(r"(?:([0-9]+) days?,? )?([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")


def unit_in_seconds(word: str) -> float | None:
    return _SECONDS.get(word.lower())


def is_clock(cell: str) -> bool:
    """Such a cell may as well be a time of day."""
    return _CLOCK.fullmatch(cell) is not None


def in_seconds(cell: str) -> float | None:
    """None unless it is a duration. 12:30 is none, since it might be in hours or in minutes."""
    if len(cell) > 60:
        return None
    if clock := _CLOCK.fullmatch(cell):
        return sum(float(part or 0) * size for part, size in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    if not cell or _PART.sub("", cell):
        return None
    return float(f"{sum(float(number) * _SECONDS[unit] for number, unit in _PART.findall(cell)):.15g}")


def is_duration(cell: str) -> bool:
    return in_seconds(cell) is not None
