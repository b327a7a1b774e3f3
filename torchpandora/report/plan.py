"""A plan in the file's own terms."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

from ..problem.constraints import Constraint
from .numbers import exactly


class Terms(NamedTuple):
    """How a price is spoken of."""

    rank: int
    uniform: bool
    cover: bool
    top: float | None  # if higher is better: the entries of a selection add up to this less its price

    @classmethod
    def of(cls, constraint: Constraint, cover: bool, best_possible: float | None) -> "Terms":
        return cls(
            constraint.rank,
            constraint.uniform,
            cover,
            None if best_possible is None else constraint.rank * best_possible,
        )

    @property
    def selection(self) -> str:
        kind = "useful box" if self.cover else "box"
        return f"a {kind}" if self.rank == 1 else f"{self.rank} {kind}es" if self.uniform else f"a basis of {kind}es"

    @property
    def subject(self) -> str:
        if self.rank == 1:
            return "the best value so far is"
        return f"the best {self.rank} so far add up to" if self.uniform else "the best basis so far adds up to"

    def bound(self, limit: float) -> float:
        return limit if self.top is None else self.top - limit

    def condition(self, limit: float | None) -> str:
        if self.cover:
            return "useful" if self.rank == 1 else "complete"
        if limit is None or limit > 1e30:
            return "anything"
        return "never" if limit < 0 else f"{'at most' if self.top is None else 'at least'} {exactly(self.bound(limit))}"

    def heading(self) -> str:
        if self.cover:
            return f"Stop as soon as you have {self.selection}."
        return f"Stop when {self.subject} what the step asks. A box that failed has no value."

    def rule(self, limits: Sequence[float]) -> str:
        """In one sentence, up to the step at which any selection will do."""
        if self.cover:
            return self.heading()
        steps = []
        for step, limit in list(enumerate(limits, 1))[self.rank - 1 : -1]:
            final = limit > 1e30 or (self.top is not None and limit >= self.top > 0)
            steps.append(
                f"{self.condition(None if final else self.bound(float(f'{self.bound(limit):.4g}')))} after {step}"
            )
            if final:
                break
        return f"Stop when {self.subject} {', '.join(steps)} opened." if steps else "Open every box."


def steps_of(order: Sequence[str], limits: Sequence[float | None], terms: Terms) -> list[list[str]]:
    """A header, then a line for each step. No selection is complete before the step of its rank."""
    conditions = ["" if step < terms.rank - 1 else terms.condition(limit) for step, limit in enumerate(limits)]
    return [
        ["step", "box", "stop if"],
        *([str(j + 1), *pair] for j, pair in enumerate(zip(order, conditions, strict=True))),
    ]


def write_plan(
    path: str | os.PathLike[str], order: Sequence[str], limits: Sequence[float | None], terms: Terms
) -> None:
    """Every step, with its condition in words and as a number. The number is empty where any selection will do."""
    import pyarrow as pa

    from ..io.export import write_table

    bounds = [None if limit is None or math.isinf(limit) else float(exactly(terms.bound(limit))) for limit in limits]
    columns = {
        "step": range(1, len(order) + 1),
        "box": order,
        "stop_if": [row[2] for row in steps_of(order, limits, terms)[1:]],
    }
    bound = {"at_most" if terms.top is None else "at_least": pa.array(bounds, pa.float64())}
    write_table(
        pa.table({name: list(column) for name, column in columns.items()} | bound), path, {"format": 1, "kind": "plan"}
    )
