"""What the theorems say of a cell. See docs/guarantees.md."""

import json
from typing import Any, NamedTuple

import numpy as np

from ..problem.timeline import EVERY_POSITION, GROWTH
from .cells import OPTIMUM

Family = list[tuple[dict[str, Any], dict[str, np.ndarray]]]  # the cells that differ in horizon alone, with their rows

_PROVEN = ("poisson", "paper", "kernel", "cumulative", "ogd")  # the policies whose x has a bound on its regret


class Regret(NamedTuple):
    """The column `paid`, and `exploring` for each round that explored, above the column `benchmark`."""

    paid: str
    benchmark: str = "benchmark"
    exploring: float = 0.0
    called: str = ""  # the reference's name

    def of(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        return columns[self.paid] + self.exploring * columns["explored"] / columns["round"] - columns[self.benchmark]

    def __str__(self) -> str:
        if self.paid == "relaxed_cost":
            return "relaxed regret" + " with exploring" * bool(self.exploring)
        if self.benchmark == "reference":
            return f"regret against {'the optimum' if self.called == OPTIMUM else self.called}"
        return "regret" if self.benchmark == "benchmark" else f"{self.benchmark} regret"


class Rate(NamedTuple):
    """The regret that a theorem is about, and its slope against the horizon."""

    regret: Regret
    slope: float
    spelled: str


def entry_of(cell: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    return next(entry for entry in config["data"] if entry["name"] == cell["data"])


def paid_regret(cell: dict[str, Any], config: dict[str, Any]) -> Regret:
    """Of the regrets that the study has for the cell, the one that a good learner can best bring to 0."""
    entry = entry_of(cell, config)
    if entry.get("reference") == OPTIMUM:
        return Regret("cost", "reference", called=OPTIMUM)
    if config["switching"] and entry.get("stream") in ("switching", "drifting"):
        return Regret("cost", "switching")
    return Regret("cost", "playable" if config["playable"] else "benchmark")


def is_relaxed(family: Family) -> bool:
    """Whether the policy plays a rounding of one x, so that the relaxed cost is its own. `auto` only mixes one in."""
    cell = family[0][0]
    recorded = all(np.isfinite(columns["relaxed_cost"][:, -1]).all() for _, columns in family)
    return recorded and cell["against"] != "non-adaptive" and cell["policy"].partition("+")[0] != "auto"


def _varies(options: dict[str, Any]) -> bool:
    return bool(options.get("cost_column") or options.get("cost_columns")) or options.get("missing") == "absent"


def rate_of(family: Family, config: dict[str, Any]) -> Rate | None:
    """The theorems are about the relaxed cost, with fixed opening costs and a step size and intervals that suit T.

    With bandit feedback they add the cost of every box for each round that explores.
    """
    cell = family[0][0]
    options = entry_of(cell, config)["parameters"] | json.loads(cell["options"])
    tuned = cell["step_size"] in ("anytime", "paper") and not options["interval"] and not _varies(options)
    if is_relaxed(family) and tuned and cell["policy"].partition("+")[0] in _PROVEN:
        if cell["feedback"] == "full":
            return Rate(Regret("relaxed_cost"), -1 / 2, "−1/2")
        if not options.get("costs"):
            costs = options["opening_cost"]
            every_box = sum(costs.values()) if isinstance(costs, dict) else float(np.full(cell["n"], costs).sum())
            return Rate(Regret("relaxed_cost", exploring=every_box), -1 / 3, "−1/3")
    return None


def factor_of(cell: dict[str, Any], entry: dict[str, Any]) -> float | None:
    """The guaranteed ratio of cost to benchmark, as the rounds grow; None where there is no small constant."""
    options, policy = entry["parameters"] | json.loads(cell["options"]), cell["policy"]
    policy = "auto" if policy.startswith("auto+") else policy
    cover = bool(options.get("cover")) or entry.get("stream") in ("planted", "adversarial")
    if _varies(options):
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
