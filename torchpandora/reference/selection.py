"""The paper's scenario-aware selection rules, simulated on a round's LP solution, for checking its lemmas.

They look at values that were never opened, so what they pay is not a cost that a played policy can have.
A box is paid for once, however often it is drawn.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from ..problem.checks import as_real
from ..problem.constraints import Constraint, as_constraint
from ..rounding.fixed_set import BETA
from .programs import relaxation_layer

# A step opens some boxes and marks some of them as acceptable: two masks.
Steps = Iterator[tuple[np.ndarray, np.ndarray]]


def _mean_cost(steps: Callable[[], Steps], values: np.ndarray, constraint: Constraint, samples: int) -> float:
    """Stop at the first step at which the accepted boxes hold a basis, and pay for the cheapest in them."""
    if math.isinf(constraint.price(torch.from_numpy(values))):
        return math.inf
    total = 0.0
    for _ in range(samples):
        opened, accepted = np.zeros((2, len(values)), bool)
        for new, good in steps():
            opened, grown = opened | new, (good & ~accepted).any()
            accepted |= good
            if grown and math.isfinite(
                price := float(constraint.price(torch.from_numpy(np.where(accepted, values, np.inf))))
            ):
                total += opened.sum() + price
                break
    return float(total) / samples


def _draw(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    return np.arange(len(weights)) == rng.choice(len(weights), p=weights / weights.sum())


def selection_cost(x: Any, values: Any, select: Any = 1, *, samples: int = 1000, seed: int = 0) -> float:
    """The mean cost of the paper's rounding with its own selection rule, which looks at unopened boxes.

    The paper's lemmas bound it by a multiple of `relaxed_cost`. That is 3 + 2√2 for one box, 123.25 for k boxes, and
    O(log k) for a matroid. No played policy can have this cost.

    Args:
        x: One fractional order, `[n, n]`.
        values: What the boxes hold, `[n]`.
        select: What a search must select: 1 box, any k boxes, or a basis of a `Matroid`.
        samples: How many roundings the mean is over.
        seed: Fixes the draws.

    Returns:
        The mean cost, which is `inf` if nothing can be selected.

    Source:
        Gergatsouli and Tzamos, *Online Learning for Min Sum Set Cover and Pandora's Box*, ICML 2022, Algorithms 4 to 6.

    Examples:
        >>> x, values = torch.full((3, 3), 1 / 3), torch.tensor([4.0, 0.0, 9.0])
        >>> bool(tp.reference.selection_cost(x, values, samples=100) <= 5.83 * tp.relaxed_cost(x, values))
        True
    """
    x, values = as_real(x, "x").detach().cpu().double(), as_real(values, "values").detach().cpu().double()
    constraint, rng, n = as_constraint(select, len(values)), np.random.default_rng(seed), len(values)
    if math.isinf(constraint.price(values)):
        return math.inf
    _, z, y = (part.numpy() for part in relaxation_layer(x, values, constraint))
    c, mass, picked = (
        values.numpy(),
        x.cumsum(-1).numpy(),
        z.clip(0).cumsum(-1) * values.isfinite().numpy()[:, None],
    )
    half_done = int((y <= 0.5).nonzero()[0].max(initial=-1)) + 1

    def one_box() -> Steps:
        cheap = c <= (3 + 2 * math.sqrt(2)) * (np.nan_to_num(c, posinf=0) @ picked[:, -1]) + 1e-6
        for draw in itertools.count():
            box = _draw(rng, mass[:, min(draw // 2, n - 1)])
            yield box, box & cheap

    def in_phases() -> Steps:
        uniform = constraint.uniform
        for step in itertools.count(1):
            t = 2 ** min(step, 30) if uniform else step
            boost = 8 if uniform else 64 * max(1, math.log(constraint.rank)) / t
            # One draw for each box gives both coins: open with q, then select with (boost Z) / q.
            coin, column = rng.random(n), min(t, n) - 1
            yield (
                coin < boost * mass[:, column],
                (coin < boost * picked[:, column]) & (t >= half_done + (not uniform)),
            )

    return _mean_cost(one_box if constraint.one_box else in_phases, c, constraint, samples)


def _fractional_basis(x: np.ndarray, c: np.ndarray, constraint: Constraint) -> np.ndarray:
    """The cheapest z <= x in the base polytope, by the polymatroid greedy algorithm."""
    flats, ranks = (part.double().numpy() for part in constraint.flats())
    z = np.zeros_like(x)
    for box in np.argsort(c)[: np.isfinite(c).sum()]:
        z[box] = min(x[box], (ranks - flats @ z)[flats[:, box] > 0].min())
    if z.sum() < constraint.rank - 1e-3:
        raise ValueError("x is not feasible for this round: its finite boxes do not carry a whole basis")
    return z


def set_selection_cost(x: Any, values: Any, select: Any = 1, *, samples: int = 1000, seed: int = 0) -> float:
    """The same as `selection_cost`, for the rounding of a fractional set against the non-adaptive benchmark.

    The paper bounds it by a multiple of the relaxed cost Σ x_i + Σ c_i z_i, where z is the cheapest selection within x.
    That is 1 for one box, 3 + 2√2 for k boxes, and O(log k) for a matroid.

    Args:
        x: How much of each box is opened, `[n]`. It must hold a fractional selection for the round.
        values: What the boxes hold, `[n]`.
        select: What a search must select: 1 box, any k boxes, or a basis of a `Matroid`.
        samples: How many roundings the mean is over.
        seed: Fixes the draws.

    Returns:
        The mean cost.

    Source:
        Gergatsouli and Tzamos, *Online Learning for Min Sum Set Cover and Pandora's Box*, ICML 2022, Algorithms 7 to 9.

    Examples:
        >>> tp.reference.set_selection_cost(torch.tensor([1.0, 0.0]), torch.tensor([2.0, 0.0]), samples=10)
        3.0
    """
    amounts, c = (as_real(part, name).detach().cpu().double().numpy() for part, name in ((x, "x"), (values, "values")))
    constraint, rng = as_constraint(select, len(c)), np.random.default_rng(seed)
    z, finite = _fractional_basis(amounts, c, constraint), np.nan_to_num(c, posinf=0)

    def one_box() -> Steps:
        while True:
            box = _draw(rng, amounts)
            yield box, box & (rng.random() * amounts < z)

    def many() -> Steps:
        sure, taken = amounts >= 1 / BETA, z >= 1 / BETA
        yield sure, taken
        while True:
            # Markov's inequality leaves most of the mass still to be selected below α times its mean value.
            inside = torch.from_numpy(np.vstack([taken, taken | np.eye(len(c), dtype=bool)]))
            ranks = constraint.ranks(inside).numpy()
            useful = (ranks[1:] > ranks[0]) & np.isfinite(c)
            mean = (finite * z)[useful].sum() / z[useful].sum()
            box = sure | (_draw(rng, amounts * ~sure) if (amounts * ~sure).any() else sure)
            cheap = box & useful & (c <= (2 + math.sqrt(2)) * mean + 1e-9)
            taken = taken | cheap
            yield box, cheap

    return _mean_cost(one_box if constraint.one_box else many, c, constraint, samples)
