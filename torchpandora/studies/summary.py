"""A row of statistics over the seeds for each cell of a study."""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from ..simulation.statistics import exponent, half_width
from .theory import Family, Regret, is_relaxed

_FIGURES = ("cost", "opened", "regret", "regret_vs_lower", "alpha_regret", "ratio")
_QUANTILES = {"q10": 0.1, "q50": 0.5, "q90": 0.9}
_UNKNOWN = math.nan, math.nan


def final_regrets(cells: Family, regret: Regret, along: str = "horizon") -> tuple[np.ndarray, np.ndarray]:
    """Each cell's value of the axis `along`, and the regrets at the last round [seeds that all have, cells]."""
    seeds = sorted(set.intersection(*(set(columns["seed"][:, 0].tolist()) for _, columns in cells)))
    regrets = [regret.of(columns)[np.isin(columns["seed"][:, 0], seeds), -1] for _, columns in cells]
    return np.array([cell[along] for cell, _ in cells]), np.stack(regrets, 1)


def _in_the_horizon(family: Family, regret: Regret) -> tuple[float, float]:
    """Over the final regrets of the horizons or, with one horizon, its checkpoints from T^(1/2) on."""
    if regret.paid != "cost" and not (is_relaxed(family) and family[0][0]["feedback"] == "full"):
        return _UNKNOWN
    if len(family) > 1:
        return exponent(*final_regrets(family, regret))
    cell, columns = family[0]
    late = columns["round"][0] >= math.sqrt(cell["horizon"])
    return exponent(columns["round"][0, late], regret.of(columns)[:, late])


def _but_for_n(cell: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(value for name, value in cell.items() if name != "n")


def _with_intervals(figures: dict[str, tuple[float, float]]) -> dict[str, float]:
    return {
        name + end: float(part) for name, pair in figures.items() for end, part in zip(("", "_ci"), pair, strict=True)
    }


def summarise(families: list[Family], axes: tuple[str, ...]) -> pa.Table:
    """See `Study.summary`. A benchmark beside the usual one gives its name to its figures."""
    others = [name for name in ("playable", "switching", "reference") if name in families[0][0][1]]
    paid = {"": Regret("cost")} | {f"{name}_": Regret("cost", name) for name in others}
    sizes: dict[tuple[Any, ...], Family] = {}
    for cell, columns in (member for family in families for member in family):
        sizes.setdefault(_but_for_n(cell), []).append((cell, columns))
    rows = []
    for family in families:
        regrets = {"": paid[""], "relaxed_": Regret("relaxed_cost")} | paid
        rates = {f"{prefix}exponent": _in_the_horizon(family, regret) for prefix, regret in regrets.items()}
        for cell, columns in family:
            last = {name: column[:, -1] for name, column in columns.items()}
            last["regret_vs_lower"] = last["cost"] - last["hindsight_lower"]
            last["ratio"] = last["cost"] / last["benchmark"]
            means = {
                name: (last[name].mean(), half_width(last[name]))
                for name in (*_FIGURES, *(f"{other}_regret" for other in others))
            }
            in_n = {
                f"{prefix}exponent_in_n": exponent(*final_regrets(sizes[_but_for_n(cell)], regret, "n"))
                for prefix, regret in paid.items()
            }
            row = {name: cell[name] for name in axes} | {"seeds": len(last["cost"])} | _with_intervals(means | rates)
            row["hindsight_exact"] = bool(last["hindsight_exact"].all())
            row["hindsight_loose"] = bool(last["hindsight_loose"].any())
            for name in ("cost", *(f"{prefix}regret" for prefix in paid)):
                row |= {f"{name}_{end}": float(np.quantile(last[name], level)) for end, level in _QUANTILES.items()}
            rows.append(row | _with_intervals(in_n))
    return pa.Table.from_pylist(rows)
