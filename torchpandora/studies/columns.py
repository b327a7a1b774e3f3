"""The columns of a study's rows: those that are stored as they were computed, and those that follow from them."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from ..offline.benchmarks import LOOSE
from ..simulation.recorder import checkpoint_rounds
from .cells import units_of

DERIVED = ("hindsight_loose", "reference", "reference_regret")
_TEXT = ("data", "select", "against", "feedback", "policy", "step_size", "backend", "options")
_WHOLE = ("n", "horizon", "seed", "round", "solvable", "explored", "mistakes")
_COSTS = ("cost", "opened", "scenario_aware_cost", "relaxed_cost", "benchmark", "regret", "alpha_regret")
BENCHMARKS = ("playable", "switching")  # a study has a column for each that its configuration asks for


def computed(rows: pa.Table, config: dict[str, Any]) -> pa.Table:
    """Just the columns that were computed. A ValueError says what is wrong if those are not whole."""
    reals = [*_COSTS, "hindsight_lower", "hindsight_upper"]
    reals += [name + ending for name in BENCHMARKS if config[name] for ending in ("", "_regret")]
    types = dict.fromkeys(_TEXT, pa.string()) | dict.fromkeys(_WHOLE, pa.int64()) | dict.fromkeys(reals, pa.float64())
    types["hindsight_exact"] = pa.bool_()
    for name, kind in types.items():
        if rows.column_names.count(name) != 1 or rows[name].type != kind or rows[name].null_count:
            raise ValueError(f"it has no column {name!r} of {kind}")
    expected = {
        end: len(checkpoint_rounds(config["checkpoints"], end) or ()) for end in set(rows["horizon"].to_pylist())
    }
    names = {entry["name"] for entry in config["data"]}
    runs = Counter(units_of(rows))
    if not runs or any(count != expected[unit.horizon] or unit.data not in names for unit, count in runs.items()):
        raise ValueError("its rows are not those of whole runs")
    return rows.select([name for name in rows.column_names if name in types]).cast(
        pa.schema([(name, types[name]) for name in rows.column_names if name in types])
    )


def with_derived(rows: pa.Table, config: dict[str, Any]) -> pa.Table:
    """A row's reference is the row of that policy with the same settings, seed and round. It is NaN without one."""
    lower, upper, cost = (rows[name].to_numpy() for name in ("hindsight_lower", "hindsight_upper", "cost"))
    rows = rows.append_column("hindsight_loose", pa.array(lower < LOOSE * upper))
    if not (named := {entry["name"]: entry["reference"] for entry in config["data"] if "reference" in entry}):
        return rows
    keys = list(zip(units_of(rows), rows["round"].to_pylist(), strict=True))
    paid = {key: own for key, own in zip(keys, cost, strict=True) if key[0].policy == named.get(key[0].data)}
    reference = np.array(
        [paid.get((unit._replace(policy=named.get(unit.data, "")), end), np.nan) for unit, end in keys]
    )
    return rows.append_column("reference", pa.array(reference)).append_column(
        "reference_regret", pa.array(cost - reference)
    )
