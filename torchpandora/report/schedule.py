"""A schedule of solvers, as plain data and in words."""

import os
from typing import Any

import numpy as np

from ..offline.recommend.by_features import HeldOut, Scheduler
from ..offline.recommend.schedule import FOLDS, Score, find_schedule, folds_of
from ..problem.table import Runs
from .numbers import exactly, to_match
from .plan import Wording


class Schedules:
    """For these runs: one schedule and, with `features`, one for each round. Rounds may be held out `forwards`."""

    def __init__(self, runs: Runs, features: np.ndarray | None, forwards: bool) -> None:
        self.runs, self.features, self.forwards, self.cutoff = runs, features, forwards, runs.limits[-1]
        folds = folds_of(len(runs.times), forwards)
        self.held_out = HeldOut.of(runs, features, folds) if features is not None and folds else None

    def describe(self) -> dict[str, Any]:
        found, solvers = find_schedule(self.runs, self.forwards), self.runs.solvers
        return {
            "cutoff": self.cutoff,
            "steps": [{"solver": solvers[solver], "limit": limit} for solver, limit in found.steps],
            "fitted": found.fitted._asdict(),
            "held_out": found.held_out and found.held_out._asdict(),
            "held_out_forwards": self.forwards,
            "by_features": self.held_out and Score.of(self.held_out.times, self.cutoff)._asdict(),
            "best_single_solver": {"solver": solvers[found.single], **found.single_score._asdict()},
            "virtual_best": found.virtual_best._asdict(),
        }

    def write_each(self, path: str | os.PathLike[str], rounds: list[str], features: np.ndarray) -> None:
        """A schedule for each of the new `rounds`, with the mean held-out time of the known rounds that are like it."""
        import pyarrow as pa

        from ..io.export import write_table

        assert self.features is not None
        schedules = Scheduler.fit(self.runs, self.features).schedules(features)
        times = self.held_out.near(self.features, features, self.cutoff) if self.held_out else [None] * len(rounds)
        rows = [
            {"round": name, "step": step, "solver": self.runs.solvers[solver], "limit": limit, "held_out_time": time}
            for name, steps, time in zip(rounds, schedules, times, strict=True)
            for step, (solver, limit) in enumerate(steps, 1)
        ]
        write_table(pa.Table.from_pylist(rows), path, {"format": 1, "kind": "schedules"})


def schedule_wording(schedule: dict[str, Any]) -> Wording:
    single, cutoff = schedule["best_single_solver"], exactly(schedule["cutoff"])
    steps = [[str(j), step["solver"], exactly(step["limit"])] for j, step in enumerate(schedule["steps"], 1)]
    scores = {
        "This schedule, on the rounds that it was fitted to": schedule["fitted"],
        "The same method, on held-out rounds": schedule["held_out"],
        "A schedule for each round from its features, held out": schedule["by_features"],
        f"The best single solver ({single['solver']})": single,
        "The virtual best: each round's quickest solver": schedule["virtual_best"],
    }
    scale = single["mean_time"] / 10
    costs = [[label, to_match(own["mean_time"], scale), f"{own['solved']:.1%}"] for label, own in scores.items() if own]
    remarks = ["Every round counts, and one that is not solved takes the cutoff."]
    if schedule["held_out"] and schedule["held_out_forwards"]:
        remarks.append("The data drifts, so the later half of the rounds was held out, each from the rounds before it.")
    elif schedule["held_out"]:
        remarks.append(f"Each round was held out of one of {FOLDS} fits, so all the figures are on the same rounds.")
    if schedule["by_features"]:
        remarks.append(
            "The schedule above ignores the features. --new-features and --plan write one for each new round."
        )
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
