"""A schedule of solvers that ends at the cutoff (after Streeter and Golovin 2008), and what it pays on new rounds.

Each step starts its solver afresh. A round's time is that at which a step solves it, or else the cutoff.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...problem.table import Runs

FOLDS = 4
_PRIOR = 0.1  # rounds that every step is taken to run to its limit in vain
_SLIGHT = 1e-3  # of the mean time: a step that saves less is left out


class Step(NamedTuple):
    solver: int
    limit: float


class Score(NamedTuple):
    """Over all the rounds, those that nothing solves too."""

    mean_time: float
    solved: float  # the share of the rounds

    @classmethod
    def of(cls, times: np.ndarray, cutoff: float) -> "Score":
        return cls(float(times.clip(max=cutoff).mean()), float(np.isfinite(times).mean()))


class Findings(NamedTuple):
    steps: list[Step]
    fitted: Score
    held_out: Score | None  # of the same method, on rounds that it was not fitted to
    single: int  # the solver with the least mean time
    single_score: Score
    virtual_best: Score


def at_rounds(runs: Runs, rounds: np.ndarray | slice) -> Runs:
    return runs._replace(times=runs.times[rounds], solved=runs.solved[rounds])


def times_of(runs: Runs, steps: list[Step]) -> np.ndarray:
    """[rounds]: when each is solved, or inf."""
    spent, done = np.zeros(len(runs.times)), np.full(len(runs.times), np.inf)
    for solver, limit in steps:
        spent += runs.times[:, solver].clip(max=limit)
        done = np.minimum(done, np.where(runs.solved[:, solver] & (runs.times[:, solver] <= limit), spent, np.inf))
    return done


def _greedy_steps(runs: Runs) -> Iterator[Step]:
    """Next comes the step that solves most of the rounds that are left, for the time that it spends on them."""
    while len(runs.times):
        hits = np.array([(runs.solved & (runs.times <= limit)).sum(0) for limit in runs.limits])
        if not hits.any():
            return
        spent = np.array([runs.times.clip(max=limit).sum(0) + _PRIOR * limit for limit in runs.limits])
        rung, solver = np.unravel_index((hits / spent).argmax(), hits.shape)
        yield (step := Step(int(solver), runs.limits[rung]))
        runs = at_rounds(runs, np.isinf(times_of(runs, [step])))


def with_step(steps: list[Step], step: Step) -> list[Step]:
    """A solver that would only start again goes on instead."""
    if steps and steps[-1].solver == step.solver:
        return [*steps[:-1], Step(step.solver, steps[-1].limit + step.limit)]
    return [*steps, step]


def time_left(steps: list[Step], cutoff: float) -> float:
    return float(f"{cutoff - sum(limit for _, limit in steps):.12g}")


def _beginnings(runs: Runs) -> Iterator[list[Step]]:
    """Of the greedy schedule, while they leave some time."""
    steps: list[Step] = []
    yield steps
    for step in _greedy_steps(runs):
        steps = [*steps[: -1 if steps and steps[-1].solver == step.solver else None], step]
        if time_left(steps, runs.limits[-1]) <= 0:
            return
        yield steps


def _pruned(runs: Runs, steps: list[Step]) -> list[Step]:
    """Without the steps that save next to nothing. Their time goes to the last one."""
    cutoff, place = runs.limits[-1], 0

    def mean_time(some: list[Step]) -> float:
        return Score.of(times_of(runs, some), cutoff).mean_time

    while place < len(steps) - 1:
        fewer = functools.reduce(with_step, [*steps[:place], *steps[place + 1 : -1]], list[Step]())
        fewer = with_step(fewer, Step(steps[-1].solver, time_left(fewer, cutoff)))
        if mean_time(fewer) <= (1 + _SLIGHT) * mean_time(steps):
            steps = fewer
        else:
            place += 1
    return steps


def fit_schedule(runs: Runs) -> list[Step]:
    """The best of these: a beginning of the greedy schedule, then one solver until the cutoff."""
    cutoff, best, least = runs.limits[-1], list[Step](), np.inf
    for steps in _beginnings(runs):
        left = time_left(steps, cutoff)
        # Only the last step can change, so the rounds that the others solve are scored once.
        early = times_of(runs, steps[:-1])
        rest, settled = at_rounds(runs, np.isinf(early)), early[np.isfinite(early)].sum()
        for whole in (with_step(steps, Step(solver, left)) for solver in range(len(runs.solvers))):
            if (total := settled + times_of(rest, whole).clip(max=cutoff).sum()) < least * (1 - 1e-12):
                best, least = whole, total
    return _pruned(runs, best)


def folds_of(rounds: int, forwards: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rounds to fit to, and those held out. Either each is held out once, or the later half from those before."""
    if rounds < 2 * FOLDS:
        return []
    places = np.arange(rounds)
    if forwards:
        return [(places[: held[0]], held) for held in np.array_split(places[rounds // 2 :], FOLDS)]
    return [(places[places % FOLDS != fold], places[fold::FOLDS]) for fold in range(FOLDS)]


def find_schedule(runs: Runs, forwards: bool = False) -> Findings:
    """See `folds_of` for the held-out rounds."""
    cutoff, folds = runs.limits[-1], folds_of(len(runs.times), forwards)
    times = [times_of(at_rounds(runs, held), fit_schedule(at_rounds(runs, known))) for known, held in folds]
    held_out = Score.of(np.concatenate(times), cutoff) if times else None
    steps, alone = fit_schedule(runs), np.where(runs.solved, runs.times, np.inf)
    single = int(alone.clip(max=cutoff).mean(0).argmin())
    others = single, Score.of(alone[:, single], cutoff), Score.of(alone.min(1), cutoff)
    return Findings(steps, Score.of(times_of(runs, steps), cutoff), held_out, *others)
