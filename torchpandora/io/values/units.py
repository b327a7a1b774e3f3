"""A long table with a column that gives each row's unit."""

import numpy as np

from .. import vocabulary
from ..doubt import Doubt, Reading, listed
from ..formats.columns import Columns
from ..formats.durations import unit_in_seconds
from ..roles.assign import Long
from ..settings import Settings


def in_one_unit(table: Columns, roles: Long, values: np.ndarray, settings: Settings, notes: list[str]) -> np.ndarray:
    """Where the units differ, times become seconds, and anything else is refused. `--drop` ignores such a column."""
    dropped = table.find(settings.drop or ())
    named = [j for j in range(table.width) if "unit" in vocabulary.words_in(table.name(j)) and table.is_text(j)]
    mixed = [j for j in named if j not in (*roles.columns, *dropped) and len(set(table.labels(j).names) - {""}) > 1]
    if not mixed or roles.value is None:
        return values
    units, words = table.labels(mixed[0]), vocabulary.words_in(table.name(roles.value))
    sizes = np.array([unit_in_seconds(word) or np.nan for word in units.names])[units.codes]
    is_time = not words & vocabulary.HIGHER and (words & (vocabulary.COST | vocabulary.LOWER) or words <= {"value"})
    if len(mixed) > 1 or not is_time or (np.isnan(sizes) & np.isfinite(values)).any():
        cause = (
            f"column {table.title(mixed[0])} has several units, {listed(units.names)}, which may be those of the values"
        )
        raise Doubt(cause, [Reading("the values as they stand", ["--drop", table.spelled([*mixed, *dropped])])])
    notes.append(f"values in seconds, by the units in {table.title(mixed[0])}")
    return values * np.nan_to_num(sizes, nan=1)
