"""Confidence intervals and fitted rates."""

import math
from typing import Any

import numpy as np

FEW = 5  # rounds


def half_width(samples: Any) -> Any:
    """Half the 95% Student interval for the mean along the first axis; NaN from a single sample."""
    from scipy.special import stdtrit

    samples = np.asarray(samples, dtype=float)
    if len(samples) < 2:
        return np.full(samples.shape[1:], math.nan)[()]
    return stdtrit(len(samples) - 1, 0.975) * samples.std(0, ddof=1) / math.sqrt(len(samples))


def block_half_width(per_round: Any, blocks: int = 20) -> float:
    """`half_width` of the means of consecutive blocks, which are nearly independent where rounds are not."""
    return float(half_width([part.mean() for part in np.array_split(per_round, max(1, min(blocks, len(per_round))))]))


def few_that_decide(deviations: np.ndarray) -> int:
    """How many of these terms make over half of their sum of squares, if they are few; else 0.

    A mean then hangs on events that are too rare for the sample to show their spread, and its interval is too narrow.
    """
    squares = np.square(deviations).ravel()
    if not (few := min(FEW, len(squares) // 20)):
        return 0
    largest = -np.sort(np.partition(-squares, few)[:few])
    most = largest.cumsum() > squares.sum() / 2
    return int(most.argmax()) + 1 if most.any() else 0


def exponent(rounds: Any, regrets: Any) -> tuple[float, float]:
    """The slope of log(mean regret) against log(rounds) for regrets [seeds, rounds], and its 95% half width.

    The width is the delta method's, over seeds. Both are NaN unless every mean is positive.
    """
    if len(rounds) < 2 or not len(regrets) or not ((mean := np.mean(regrets, 0)) > 0).all():
        return math.nan, math.nan
    centred = np.log(rounds) - np.log(rounds).mean()
    weights = centred / (centred**2).sum()
    return float(weights @ np.log(mean)), float(half_width((regrets / mean) @ weights))
