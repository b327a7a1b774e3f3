"""What the pytest plugin's order has saved, from its history."""

from collections.abc import Sequence
from typing import Any

from .numbers import number


def describe_savings(waits: Sequence[tuple[float, float]]) -> dict[str, Any]:
    """`waits` has, for each build that failed, the seconds to its first failure and those of the usual order."""
    waited, usual = (sum(own) / len(waits) for own in zip(*waits, strict=True))
    return {"failing_builds": len(waits), "mean_wait": waited, "usual_mean_wait": usual}


def savings_wording(saved: dict[str, Any]) -> str:
    builds, waited, usual = saved["failing_builds"], saved["mean_wait"], saved["usual_mean_wait"]
    return (
        f"In {builds:,} builds that failed, the first failure came after {number(waited)} s on average. In the usual "
        f"order it would have taken {number(usual)} s, so the plugin has {'saved' if waited <= usual else 'lost'} "
        f"{number(builds * abs(usual - waited))} s in all."
    )
