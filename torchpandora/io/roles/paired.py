"""A wide table that has a column of costs beside each box's column, as `small` has `small|cost`."""

import re
from collections.abc import Sequence

from .. import vocabulary
from ..doubt import Warn, listed
from ..formats.columns import Columns

_ANY_BOX = re.compile(r"\*|\{(?:box)?\}")
_AFFIXES = (
    re.compile(r"(?P<stem>.+?)(?P<after>[\W_]+[A-Za-z]+\W*)"),
    re.compile(r"(?P<before>[A-Za-z]+[\W_]+)(?P<stem>.+)"),
)


def cost_columns(table: Columns, pattern: str) -> dict[int, str]:
    """The columns whose names fit, each with what stands in its name for the box."""
    if len(parts := _ANY_BOX.split(pattern)) != 2 or not any(parts):
        raise ValueError(
            f"--cost-columns takes a name with one * where the box's stands, as in '*_cost', not {pattern!r}"
        )
    fitting = re.compile("(.+)".join(map(re.escape, parts)), re.IGNORECASE)
    if not (found := {j: fit[1] for j in range(table.width) if (fit := fitting.fullmatch(table.name(j)))}):
        raise ValueError(f"--cost-columns {pattern} fits none of its columns, {listed(table.names or ['unnamed'])}")
    return found


def _partner(name: str, stems: dict[str, int]) -> int | None:
    """The cost of `small_score` may be `small_cost`."""
    own = [name, *(fit["stem"] for affix in _AFFIXES if (fit := affix.fullmatch(name)))]
    shorter = (name[:cut] for cut in range(len(name) - 1, 0, -1) if not name[cut].isalnum())
    found = next((stem for stem in (*own[:1], *shorter, *own[1:]) if stem in stems), None)
    return None if found is None else stems[found]


def paired(table: Columns, boxes: Sequence[int], costs: dict[int, str]) -> list[int]:
    """The column of each box's costs."""
    stems = {stem: j for j, stem in costs.items()}
    partners = [_partner(table.name(j), stems) for j in boxes]
    shared = {own for own in partners if partners.count(own) > 1}
    pairs = zip(boxes, partners, strict=True)
    if lacking := [table.name(j) for j, own in pairs if own is None or (own in shared and table.name(j) != costs[own])]:
        raise ValueError(f"--cost-columns finds no cost of its own for {listed(lacking)}; if it is no box, --drop it")
    return [own for own in partners if own is not None]


def note_pairs(table: Columns, boxes: Sequence[int], notes: list[str]) -> None:
    """Warn if some of the columns that are taken for boxes are named as the costs of others."""
    patterns: dict[str, dict[str, int]] = {}
    for j in boxes[:2000]:
        for fit in filter(None, (affix.fullmatch(table.name(j)) for affix in _AFFIXES)):
            before, after = (fit.groupdict().get(side, "") for side in ("before", "after"))
            if vocabulary.words_in(before + after) & vocabulary.COST:
                patterns.setdefault(f"{before}*{after}", {})[fit["stem"]] = j
    for pattern, stems in patterns.items():
        others = set(boxes[:2000]) - set(stems.values())
        if found := sorted({_partner(table.name(j), stems) for j in others} - {None}):  # type: ignore[type-var]
            names = listed([table.name(j) for j in found if j is not None], 3)
            notes.append(Warn(f"{names} were taken as boxes; if they are costs, add --cost-columns '{pattern}'"))
            return
