"""A schedule of solvers, as plain data and in words."""

import os
from typing import Any

from ..offline.recommend.schedule import FOLDS, find_schedule
from ..problem.table import Runs
from .numbers import exactly, to_match
from .plan import Wording


def describe_schedule(runs: Runs) -> dict[str, Any]:
    found = find_schedule(runs)
    return {
        "cutoff": runs.limits[-1],
        "steps": [{"solver": runs.solvers[solver], "limit": limit} for solver, limit in found.steps],
        "fitted": found.fitted._asdict(),
        "held_out": found.held_out and found.held_out._asdict(),
        "best_single_solver": {"solver": runs.solvers[found.single], **found.single_score._asdict()},
        "virtual_best": found.virtual_best._asdict(),
    }


def schedule_wording(schedule: dict[str, Any]) -> Wording:
    single, cutoff = schedule["best_single_solver"], exactly(schedule["cutoff"])
    steps = [[str(j), step["solver"], exactly(step["limit"])] for j, step in enumerate(schedule["steps"], 1)]
    scores = {
        "This schedule, on the rounds that it was fitted to": schedule["fitted"],
        "The same method, on held-out rounds": schedule["held_out"],
        f"The best single solver ({single['solver']})": single,
        "The virtual best: each round's quickest solver": schedule["virtual_best"],
    }
    scale = single["mean_time"] / 10
    costs = [[label, to_match(own["mean_time"], scale), f"{own['solved']:.1%}"] for label, own in scores.items() if own]
    remarks = ["Every round counts, and one that is not solved takes the cutoff."]
    if schedule["held_out"]:
        remarks.append(f"Each round was held out of one of {FOLDS} fits, so all the figures are on the same rounds.")
    return Wording(
        heading="Start each solver afresh, and stop as soon as one solves the round.",
        steps=[["step", "solver", "for up to"], *steps],
        ending=f"The limits add up to the cutoff, {cutoff}.",
        later=[],
        costs=[["", "mean time", "solved"], *costs],
        remarks=remarks,
    )


def write_schedule(path: str | os.PathLike[str], schedule: dict[str, Any]) -> None:
    import pyarrow as pa

    from ..io.export import write_table

    rows = [{"step": j, **step} for j, step in enumerate(schedule["steps"], 1)]
    write_table(pa.Table.from_pylist(rows), path, {"format": 1, "kind": "schedule"})
