"""Ranking policies on the same rounds."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from ..learners.policies import CONTEXTUAL, POLICIES, check_policy, used_by, uses
from ..problem.extras import Extras
from ..problem.intake import names_of, take
from ..problem.plan import Plan
from .result import Result, beside
from .run import simulate
from .statistics import block_half_width


class Standing(NamedTuple):
    """A policy's place. Each `ci` is half a 95% interval, over the rounds as well as the policy's own luck."""

    policy: str
    mean_cost: float
    ci: float
    excess: float  # over the best policy
    excess_ci: float  # from differences on the same rounds, so far tighter than `ci`
    opening: float  # the part of the cost that went on openings
    result: Result


def rank(results: dict[str, Result]) -> list[Standing]:
    """Best first. The results must be per round, and of the same rounds."""
    per_round = {}
    for name, result in results.items():
        solvable = result.solvable.reshape(-1, result.cost.shape[-1]).cpu().numpy()
        if not solvable.any():
            raise ValueError("no round has a feasible selection, so there is no cost to compare")
        parts = (part.reshape(solvable.shape).cpu().double().numpy() for part in (result.cost, result.spent))
        counts = solvable.sum(0)
        paid, spent = (part.sum(0, where=solvable)[counts > 0] for part in parts)
        mean = paid.sum() / counts.sum()
        # Deviations from the mean, so that rounds count by how many instances could solve them.
        spread = (paid - mean * counts[counts > 0]) / counts[counts > 0].mean()
        per_round[name] = float(mean), spread, float(spent.sum() / counts.sum())
    best, best_spread, _ = min(per_round.values(), key=lambda entry: entry[0])
    standings = [
        Standing(
            name,
            mean,
            block_half_width(spread),
            mean - best,
            block_half_width(spread - best_spread),
            opening,
            results[name],
        )
        for name, (mean, spread, opening) in per_round.items()
    ]
    return sorted(standings, key=lambda standing: standing.mean_cost)


def compare(
    values: Any,
    policies: Sequence[Any] = POLICIES,
    *,
    replicas: int = 4,
    progress: Callable[[int, int], Any] | None = None,
    **options: Any,
) -> list[Standing]:
    """Play each policy on the same rounds and rank them by mean cost.

    The intervals come from 20 consecutive blocks of rounds, each averaged over the instances.

    Args:
        values, progress, options: as in `simulate`. Features and advice go to the policies that use them.
        policies: by default all that are named, but for one that needs features or advice and has none.
        replicas: independent runs of each.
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
    return rank(results)
