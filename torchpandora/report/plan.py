"""A plan in the file's own terms."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..problem.constraints import Constraint
from .numbers import exactly


class Wording(NamedTuple):
    """An answer, as the terminal and the page show it. Each table starts with its header."""

    heading: str
    steps: list[list[str]]
    ending: str
    later: list[str]  # the boxes that come after the steps
    costs: list[list[str]]
    remarks: list[str]


class Terms(NamedTuple):
    """How a price is spoken of."""

    rank: int
    uniform: bool
    cover: bool
    top: float | None  # if higher is better: the entries of a selection add up to this less its price
    penalty: float | None = None  # the price of ending with nothing

    @classmethod
    def of(
        cls, constraint: Constraint, cover: bool, best_possible: float | None, penalty: float | None = None
    ) -> "Terms":
        return cls(
            constraint.rank,
            constraint.uniform,
            cover,
            None if best_possible is None else constraint.rank * best_possible,
            penalty,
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
        if self.penalty is not None and (limit is None or limit >= self.penalty):
            return f"{'useful' if self.cover else 'anything'}, or else give up"
        if self.cover:
            return "useful" if self.rank == 1 else "complete"
        if limit is None or limit > 1e30:
            return "anything"
        return "never" if limit < 0 else f"{'at most' if self.top is None else 'at least'} {exactly(self.bound(limit))}"

    def heading(self) -> str:
        if self.cover:
            return f"Stop as soon as you have {self.selection}{', or where the plan gives up' * bool(self.penalty)}."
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


def _as_table(order: Sequence[str], limits: Sequence[float | None], terms: Terms) -> Any:
    """Every step, with its condition in words and as a number. The number is empty where any selection will do."""
    import pyarrow as pa

    bounds = [None if limit is None or math.isinf(limit) else float(exactly(terms.bound(limit))) for limit in limits]
    columns = {
        "step": list(range(1, len(order) + 1)),
        "box": list(order),
        "stop_if": [row[2] for row in steps_of(order, limits, terms)[1:]],
        "at_most" if terms.top is None else "at_least": pa.array(bounds, pa.float64()),
    }
    return pa.table(columns)


def write_plan(
    path: str | os.PathLike[str], order: Sequence[str], limits: Sequence[float | None], terms: Terms
) -> None:
    from ..io.export import write_table

    write_table(_as_table(order, limits, terms), path, {"format": 1, "kind": "plan"})


def write_plans(
    path: str | os.PathLike[str], rounds: Sequence[str], orders: Sequence[Any], limits: Sequence[Any], terms: Terms
) -> None:
    """A plan for each of the `rounds`, one below the other."""
    import pyarrow as pa

    from ..io.export import write_table

    tables = [
        _as_table(order, [math.inf] * len(own) if terms.cover and not terms.penalty else [*own[:-1], math.inf], terms)
        for order, own in zip(orders, limits, strict=True)
    ]
    names = [name for name, table in zip(rounds, tables, strict=True) for _ in range(len(table))]
    write_table(pa.concat_tables(tables).add_column(0, "round", [names]), path, {"format": 1, "kind": "plans"})
