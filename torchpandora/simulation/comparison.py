"""Ranking policies on the same rounds."""

import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..learners.policies import CONTEXTUAL, POLICIES, check_policy, used_by, uses
from ..problem.extras import Extras
from ..problem.intake import names_of, take
from ..problem.plan import Plan
from .result import Result, beside, origin
from .run import simulate
from .statistics import block_half_width, few_that_decide, half_width


class _Figures(NamedTuple):
    policy: str
    mean_cost: float
    ci: float
    excess: float
    excess_ci: float
    opening: float
    result: Result


class Standing(_Figures):
    """A policy's place in what `compare` returns. Its intervals cover the data as well as the policy's own luck.

    Attributes:
        policy (str): Its name.
        mean_cost (float): What it paid in a solvable round.
        ci (float): Half the 95% interval of `mean_cost`.
        excess (float): Its mean cost above the best policy's.
        excess_ci (float): Half the 95% interval of `excess`. It is from differences on the same rounds, so it is far
            tighter than `ci`.
        opening (float): The part of `mean_cost` that went on openings.
        result (Result): The run itself.
        warning: Why its intervals may be too narrow, or None.
    """

    warning: str | None = None


class _Paid(NamedTuple):
    """What a policy paid on [sets of data, rounds], as means over its replicas."""

    mean: float
    opening: float
    deviations: np.ndarray  # from the mean; 0 in a round that has no feasible selection
    solvable: np.ndarray

    @classmethod
    def of(cls, result: Result) -> "_Paid":
        problem = origin(result).problem
        parts = torch.stack([result.solvable, result.cost, result.spent]).where(result.solvable, 0)
        parts = parts.reshape(3, -1, problem.rounds)
        if problem.shuffle:  # replicas share their rounds, so each round's costs must be brought together
            parts = parts.scatter(2, problem.group(0, parts.shape[1]).shuffled.expand(parts.shape), parts)
        solvable, paid, spent = parts.unflatten(1, (-1, problem.datasets)).cpu().double().mean(1).numpy()
        if not solvable.any():
            raise ValueError("no round has a feasible selection, so there is no cost to compare")
        mean = paid.sum() / solvable.sum()
        return cls(float(mean), float(spent.sum() / solvable.sum()), paid - mean * solvable, solvable > 0)

    def half_width(self, deviations: np.ndarray) -> float:
        """Over the sets of data if there are several, and else over blocks of rounds."""
        counts = self.solvable.sum(1)
        if np.count_nonzero(counts) > 1:
            return float(half_width(deviations.sum(1)[counts > 0] / counts[counts > 0].mean()))
        return block_half_width(deviations[self.solvable])


def _warning(own: _Paid, best: _Paid) -> str | None:
    figures = {"its cost": own.deviations, "its excess over the best": own.deviations - best.deviations}
    few = {name: count for name, terms in figures.items() if (count := few_that_decide(terms[own.solvable]))}
    if not few:
        return None
    rounds = "one round makes" if max(few.values()) == 1 else f"{max(few.values())} rounds make"
    return f"{rounds} most of the spread of {' and of '.join(few)}, so the interval may be far too narrow"


def rank(results: dict[str, Result]) -> list[Standing]:
    """Best first. The results must be per round, and of the same rounds."""
    paid, standings = {name: _Paid.of(result) for name, result in results.items()}, []
    best = min(paid.values(), key=lambda own: own.mean)
    for name, own in paid.items():
        ci, excess_ci = own.half_width(own.deviations), own.half_width(own.deviations - best.deviations)
        standings.append(Standing(name, own.mean, ci, own.mean - best.mean, excess_ci, own.opening, results[name]))
        standings[-1].warning = _warning(own, best)
    return sorted(standings, key=lambda standing: standing.mean_cost)


def doubts(standings: Sequence[Standing]) -> list[str]:
    """One sentence on the policies whose intervals cannot be trusted, if there are any."""
    if not (names := [standing.policy for standing in standings if standing.warning]):
        return []
    whose = "every policy" if len(names) == len(standings) > 1 else ", ".join(names)
    return [
        f"a few rounds, such as timeouts, make most of the spread of the figures for {whose}, so those intervals may "
        "be far too narrow and the ranking may not hold on other rounds"
    ]


def compare(
    values: Any,
    policies: Sequence[Any] = POLICIES,
    *,
    replicas: int = 4,
    progress: Callable[[int, int], Any] | None = None,
    **options: Any,
) -> list[Standing]:
    """Play several policies on the same rounds, and rank them by mean cost.

    Each figure comes with a 95% interval. With several instances, that is over the instances. With one, it is over 20
    consecutive blocks of rounds, since neighbouring rounds may be alike. For m instances or blocks, it is

        mean ± t(0.975, m − 1) × standard deviation / √m

    Where five rounds or fewer make over half of a figure's variance, as timeouts often do, no interval from that sample
    can be trusted. It then warns, and the standing's `warning` names the figure.

    Args:
        values: What the boxes hold, `[..., rounds, boxes]`, in any form that `simulate` takes.
        policies: What to play. By default it is every named policy, less one that lacks its features or advice.
        replicas: How many independent runs each policy gets.
        progress: A function that is called with the rounds done and the rounds in all.
        **options: Further options of `simulate`. Features and advice go to the policies that use them.

    Returns:
        A `Standing` for each policy, with the cheapest first.

    Source:
        The interval is Student's. Taking it over blocks is the method of batch means.

    Examples:
        >>> standings = tp.compare(tp.streams.planted(16, 200, instances=4), ["random", "auto"])
        >>> [standing.policy for standing in standings], standings[0].excess
        (['auto', 'random'], 0.0)
    """
    if (
        not isinstance(policies, Collection)
        or isinstance(policies, str | Plan)
        or not policies
        or options.get("checkpoints") is not None
    ):
        raise ValueError("compare takes a list of at least one policy, and no checkpoints")
    extras = Extras(*(options.pop(name, None) for name in ("opening_cost", "available", "features", "advice")))
    data = take(values, options.pop("select", 1), extras)
    given = {policy: name for policy, name in CONTEXTUAL.items() if getattr(data.extras, name) is not None}
    if policies is POLICIES:
        policies = [policy for policy in POLICIES if policy in given or policy not in CONTEXTUAL]
    policies = [check_policy(policy, names_of(values)) for policy in policies]
    for user, name in given.items():
        if not any(uses(policy, name) for policy in policies):
            raise ValueError(f"none of these policies uses {name}; 'auto' and {user!r} do")
    names = list(map(str, policies))
    results: dict[str, Result] = {}
    for index, (name, policy) in enumerate(zip(names, policies, strict=True)):

        def report(done: int, total: int, before: int = index) -> Any:
            return progress and progress(before * total + done, len(names) * total)

        own = data._replace(extras=used_by(policy, data.extras))
        result = simulate(own, policy=policy, replicas=replicas, progress=report if progress else None, **options)
        results[f"{name} ({index + 1})" if name in results else name] = beside(
            result, next(iter(results.values()), result)
        )
    standings = rank(results)
    for doubt in doubts(standings):
        warnings.warn(doubt, stacklevel=2)
    return standings
