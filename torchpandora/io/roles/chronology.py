"""Putting rounds in order of time, where their names tell it."""

import datetime
import email.utils
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .. import vocabulary
from ..doubt import Warn

_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}\b|(19|20)\d{6}$|(\d{1,2}[ -])?[A-Z][a-z]{2,8}[ -](\d{1,2},? )?\d{4}\b"
    r"|(Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? .*\b\d{4}\b"
)
_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%b %d %Y"),
)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


class Chronology(NamedTuple):
    timed: bool  # the rounds follow each other in time, once they are in `order`
    order: np.ndarray | None = None  # if it is not the file's


def look_like_dates(names: Sequence[str]) -> bool:
    return all(map(_DATE.match, names)) and bool(_as_times(pa.array(names)))


def _with_zone(name: str) -> np.datetime64:
    """As git, mail and `date` write them. One with no zone is taken for UTC."""
    if name[0].isdigit() and name[4:5] == "-":
        moment = datetime.datetime.strptime(name, "%Y-%m-%d %H:%M:%S %z")
    else:
        moment = email.utils.parsedate_to_datetime(name)
    return np.datetime64(moment.replace(tzinfo=None) - (moment.utcoffset() or datetime.timedelta()))


def _as_times(names: pa.Array) -> list[np.ndarray]:
    """The moments that they stand for, in each spelling that fits them all."""
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        try:
            return [pc.cast(names, kind).to_numpy(zero_copy_only=False)]
        except pa.ArrowInvalid:
            continue
    spellings = [day + time for day in _DAYS for time in _TIMES]
    fitting = [own for own in spellings if not pc.strptime(names[:1], own, "s", error_is_null=True).null_count]
    found = (pc.strptime(names, own, "s", error_is_null=True) for own in fitting)
    times = [own.to_numpy(zero_copy_only=False) for own in found if not own.null_count]
    if times:
        return [own for own in times if own.min() >= np.datetime64("1900")]  # %Y also takes a year of two digits
    try:
        return [np.array([_with_zone(name) for name in names.to_pylist()])]
    except (ValueError, IndexError, OverflowError):
        return []


def _by_dates(readings: list[np.ndarray], title: str, notes: list[str]) -> Chronology:
    steady = [own for own in readings if (own[1:] >= own[:-1]).all() or (own[1:] <= own[:-1]).all()]
    orders = [own.argsort(kind="stable") for own in steady or readings]
    if any((order != orders[0]).any() for order in orders):
        notes.append(
            Warn(f"the dates in {title} may have the day or the month first, so the rounds stay in file order")
        )
        return Chronology(False)
    if (np.diff(orders[0]) > 0).all():
        return Chronology(True)
    notes.append(f"rounds put in order of the dates in {title}")
    return Chronology(True, orders[0])


def chronology(ids: pa.Array, name: str, notes: list[str]) -> Chronology:
    """For rounds with these ids, from a column of this name."""
    title = repr(name) if name else "their ids"
    if _DATE.match(ids[0].as_py()) and (readings := _as_times(ids)):
        return _by_dates(readings, title, notes)
    if not (words := vocabulary.words_in(name) & vocabulary.IN_TIME):
        return Chronology(False)
    if words & {"date", "timestamp"} and len(re.findall(r"[0-9]+", ids[0].as_py())) > 1:
        notes.append(Warn(f"the dates in {title} are in no known form, so the rounds stay in file order"))
    first = [re.fullmatch(r"\D*(\d{1,18})", cell) for cell in (*ids[:200].to_pylist(), ids[-1].as_py())]
    steps = np.diff([int(found[1]) for found in first if found])[: len(ids) - 1 if len(ids) <= 200 else None]
    if len(ids) > 2 and all(first) and (steps < 0).all():
        notes.append(f"rounds reversed, since the numbers in {title} fall")
        return Chronology(True, np.arange(len(ids))[::-1])
    return Chronology(True)
