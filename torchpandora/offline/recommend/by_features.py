"""A schedule for each new round, from the known rounds whose features are nearest to its own.

It is Streeter and Golovin's greedy schedule on weighted rounds as far as that pays, then one solver until the cutoff.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...problem.table import Runs
from .schedule import Score, Step, at_rounds, fit_schedule, time_left, times_of, with_step

_REACHES = (2, 6, 20)  # the ranks over which a neighbour's weight falls by e
_BACKGROUND = 0.1  # the weight of all the rounds together, beside the neighbours' 1
_MOST_KNOWN, _MOST_TRIED, _AT_ONCE = 4096, 512, 1024  # rounds
_MOST_STEPS = 10
_IN_VAIN = 0.005  # the weight of rounds that every step is taken to run to its limit for nothing


def _spread(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _quantiles(known: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Each feature as its rank among the known ones, so that units and outliers do not matter. NaN becomes a half."""
    columns = []
    for seen, own in zip(known.T, features.T, strict=True):
        seen = np.sort(seen[~np.isnan(seen)])
        ranks = (seen.searchsorted(own, "left") + seen.searchsorted(own, "right")) / max(1, 2 * len(seen))
        columns.append(np.where(np.isnan(own) | (len(seen) == 0), 0.5, ranks))
    return np.stack(columns, 1)


def _ranks(known: np.ndarray, features: np.ndarray, left_out: np.ndarray | None = None) -> np.ndarray:
    """[rows, known rounds], from 0 for the nearest. Ties share their mean rank. A round `left_out` has inf."""
    from scipy.spatial.distance import cdist
    from scipy.stats import rankdata

    distances = cdist(_quantiles(known, features), _quantiles(known, known), "cityblock")
    if left_out is not None:
        distances[np.arange(len(features)), left_out] = np.inf
    return np.where(np.isinf(distances), np.inf, rankdata(distances, axis=1) - 1)


def _weights(ranks: np.ndarray, reach: float) -> np.ndarray:
    near, known = np.exp((ranks.min(1, keepdims=True) - ranks) / reach), np.isfinite(ranks)
    return near / near.sum(1, keepdims=True) + _BACKGROUND * known / known.sum(1, keepdims=True)


def _greedy(runs: Runs, weights: np.ndarray) -> list[list[Step]]:
    """For each row of `weights` [rows, rounds]. Tables are [rounds, solvers × limits]."""
    limits, solvers, rows = np.array(runs.limits), len(runs.solvers), np.arange(len(weights))
    solves = (runs.solved[..., None] & (runs.times[..., None] <= limits)).reshape(len(runs.times), -1)
    spends = runs.times[..., None].clip(max=limits).reshape(solves.shape)
    lengths, rungs = np.tile(limits, solvers), np.r_[0, limits]
    tables = np.hstack([solves, spends, (lengths - spends) * solves]).astype(np.float32)
    left, lost = np.full(len(rows), limits[-1]), np.zeros(len(rows))
    least, best, taken = np.full(len(rows), np.inf), np.zeros((2, len(rows)), int), []
    for length in range(_MOST_STEPS + 1):
        sums = np.zeros((len(rows), tables.shape[1]))
        sums[lost < least] = weights[lost < least].astype(np.float32) @ tables  # the others have their schedules
        hits, spent, saved = np.split(sums, 3, 1)
        # What a solver saves if it has all the time that is left lies between what it saves at two limits.
        saved = np.pad(saved.reshape(len(rows), solvers, -1), ((0, 0), (0, 0), (1, 0)))
        below = (rungs.searchsorted(left) - 1).clip(0, len(limits) - 1)
        share = ((left - rungs[below]) / np.diff(rungs)[below])[:, None]
        ending = (1 - share) * saved[rows, :, below] + share * saved[rows, :, below + 1]
        total = lost + left * weights.sum(1) - ending.max(1)
        better = total < least * (1 - 1e-3)
        least, best = (
            np.where(better, total, least),
            np.where(better, [np.full_like(rows, length), ending.argmax(1)], best),
        )
        rates = np.where(lengths < left[:, None], hits / (spent + _IN_VAIN * lengths), -1)
        taken.append(step := rates.argmax(1))
        # A round that the step does not solve loses all of its limit, since the limits add up to the cutoff.
        gained = saved[rows, step // len(limits), step % len(limits) + 1]
        lost = np.where(rates.max(1) > 0, lost + lengths[step] * weights.sum(1) - gained, np.inf)
        left, weights = left - lengths[step], weights * ~solves[:, step].T
    schedules = []
    for row, (length, last) in enumerate(best.T):
        steps: list[Step] = []
        for step in (int(own[row]) for own in taken[:length]):
            steps = with_step(steps, Step(step // len(limits), float(lengths[step])))
        schedules.append(with_step(steps, Step(int(last), time_left(steps, runs.limits[-1]))))
    return schedules


def _times(runs: Runs, rounds: np.ndarray, schedules: list[list[Step]]) -> np.ndarray:
    return np.array(
        [times_of(at_rounds(runs, own[None]), steps)[0] for own, steps in zip(rounds, schedules, strict=True)]
    )


class Scheduler(NamedTuple):
    """Without a `reach`, the features did not help, and every round gets the `single` schedule."""

    runs: Runs
    features: np.ndarray
    reach: float | None
    single: list[Step]

    @classmethod
    def fit(cls, runs: Runs, features: np.ndarray) -> "Scheduler":
        """The reach is that which does best on known rounds, each left out of its own neighbours."""
        single, some = fit_schedule(runs), _spread(len(features), _MOST_KNOWN)
        runs, features, tried = at_rounds(runs, some), features[some], _spread(len(some), _MOST_TRIED)
        times: dict[float | None, np.ndarray] = {None: times_of(at_rounds(runs, tried), single)}
        if len(some) > 2:
            ranks = _ranks(features, features[tried], tried)
            times |= {reach: _times(runs, tried, _greedy(runs, _weights(ranks, reach))) for reach in _REACHES}
        return cls(runs, features, min(times, key=lambda own: Score.of(times[own], runs.limits[-1]).mean_time), single)

    def _pieces(self, features: np.ndarray, reach: float) -> Iterator[np.ndarray]:
        for start in range(0, len(features), _AT_ONCE):
            yield _weights(_ranks(self.features, features[start : start + _AT_ONCE]), reach)

    def schedules(self, features: np.ndarray) -> list[list[Step]]:
        if self.reach is None:
            return [self.single] * len(features)
        return [steps for weights in self._pieces(features, self.reach) for steps in _greedy(self.runs, weights)]


class HeldOut(NamedTuple):
    rounds: np.ndarray
    times: np.ndarray  # of each, by a scheduler that was not fitted to it

    @classmethod
    def of(cls, runs: Runs, features: np.ndarray, folds: list[tuple[np.ndarray, np.ndarray]]) -> "HeldOut":
        times = [
            _times(runs, held, Scheduler.fit(at_rounds(runs, known), features[known]).schedules(features[held]))
            for known, held in folds
        ]
        return cls(np.concatenate([held for _, held in folds]), np.concatenate(times))

    def near(self, known: np.ndarray, features: np.ndarray, cutoff: float) -> np.ndarray:
        """For each row of `features`: the mean of those times over the rounds that are like it."""
        some = _spread(len(self.rounds), _MOST_KNOWN)
        pieces = np.array_split(features, -(-len(features) // _AT_ONCE))
        weights = (_weights(_ranks(known[self.rounds[some]], own), _REACHES[-1]) for own in pieces)
        return np.concatenate([own @ self.times[some].clip(max=cutoff) / own.sum(1) for own in weights])
