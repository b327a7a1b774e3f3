"""What the theorems say of a cell. See docs/guarantees.md."""

import json
from typing import Any, NamedTuple

from ..problem.timeline import EVERY_POSITION, GROWTH

_FTRL = ("auto", "poisson", "paper", "kernel", "cumulative", "ogd")


class Rate(NamedTuple):
    paid: str  # the column whose excess over the benchmark the theorem bounds
    slope: float | None
    spelled: str


def rate_of(cell: dict[str, Any]) -> Rate:
    """With full feedback the theorem is about the relaxed cost. With bandit feedback, exploring is paid for too."""
    if cell["against"] == "non-adaptive":
        return Rate("cost", -1 / 2, "−1/2")
    if cell["policy"] not in _FTRL and "+" not in cell["policy"]:
        return Rate("cost", None, "")
    return Rate("relaxed_cost", -1 / 2, "−1/2") if cell["feedback"] == "full" else Rate("cost", -1 / 3, "−1/3")


def factor_of(cell: dict[str, Any], entry: dict[str, Any]) -> float | None:
    """The guaranteed ratio of cost to benchmark, as the rounds grow; None where there is no small constant."""
    options, policy = entry["parameters"] | json.loads(cell["options"]), cell["policy"]
    cover = bool(options.get("cover")) or entry.get("stream") in ("planted", "adversarial")
    if options.get("cost_column") or options.get("missing") == "absent":
        return None
    unequal = bool(options.get("costs")) or isinstance(options["opening_cost"], list | dict)
    pooled = unequal or (options["slots"] == "auto" and cell["n"] > EVERY_POSITION and policy != "paper")
    if cell["against"] == "non-adaptive":
        return 3.16 if cell["select"] == "1" else None
    if policy == "kernel":
        factor = 4.642 if cover and cell["select"].isdigit() and not unequal else None
    else:
        factor = {"auto": 4, "poisson": 4, "paper": 4 if cover else 9.22}.get(policy) if cell["select"] == "1" else None
    return factor and factor * (1 + pooled * GROWTH / 2)
