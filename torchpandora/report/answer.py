"""The answer of a run, as plain data and in words. The terminal, the JSON and the page all come from here."""

import math
from typing import Any

from ..simulation.comparison import Standing
from ..simulation.result import Result, origin
from ..simulation.statistics import half_width

FORMAT = 1


def number(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _plus_minus(width: float | None) -> str:
    return f" ± {number(float(f'{width:.2g}'))}" if width is not None and width > 0 else ""


def _between(lower: float, upper: float) -> str:
    """With as many digits as it takes to tell the two apart."""
    if number(lower) != number(upper):
        return f"between {number(lower)} and {number(upper)}"
    digits = next((d for d in range(5, 17) if f"{lower:.{d}g}" != f"{upper:.{d}g}" and upper < 10**d), 17)
    return f"between {lower:,.{digits}g} and {upper:,.{digits}g}"


def _finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _stop_rule(result: Result, cover: bool, best_possible: float | None) -> str:
    constraint, n = origin(result).problem.constraint, result.order.shape[-1]
    rank, uniform = constraint.rank, constraint.uniform
    if cover:
        wanted = "a useful box" if rank == 1 else f"{rank} useful boxes" if uniform else "a basis of useful boxes"
        return f"Stop as soon as you have {wanted}."
    single = rank == 1
    subject = (
        "the best value so far"
        if single
        else f"the best {rank} so far, together,"
        if uniform
        else "the best basis so far"
    )
    limits = result.limits.reshape(-1, n)[0].tolist()
    steps = []
    for j in (j for j in (rank, rank + 1, rank + 2, 2 * rank + 3, 3 * rank + 7) if j < n):
        limit = limits[j - 1] if best_possible is None else rank * best_possible - limits[j - 1]
        steps.append(f"{number(limit) if abs(limit) < 1e30 else 'anything'} after {j}")
    if not steps:
        return "Open every box."
    comparison = "at most" if best_possible is None else "at least"
    verb = "are" if uniform and not single else "is"
    return f"Stop when {subject} {verb} {comparison} {', '.join(steps)} opened{', and so on' * (n > rank + 3)}."


def describe_run(
    result: Result,
    names: list[str],
    how_read: str,
    policy: str,
    random: Result,
    cover: bool,
    best_possible: float | None,
) -> dict[str, Any]:
    """What `--json` prints. The order and the limits are the first replica's."""
    n, best, costs = len(names), result.hindsight, result.mean_cost.flatten().cpu().double()
    cost, lower, upper = float(costs.mean()), float(best.lower), float(best.upper)
    opened = float(result.opened[result.solvable].cpu().double().mean())
    spent = float(result.spent[result.solvable].cpu().double().mean())
    shares = result.followed.reshape(-1, len(result.candidates)).mean(0).tolist()
    return {
        "format": FORMAT,
        "read": how_read,
        "boxes": n,
        "rounds": int(result.rounds[-1]),
        "unsolvable_rounds": int(result.unsolvable_rounds.flatten()[0]),
        "policy": policy,
        "against": result.against,
        "backend": result.backend,
        "replicas": len(costs),
        "opening_cost": result.opening_cost if isinstance(result.opening_cost, float) else spent / opened,
        "mean_cost": cost,
        "mean_cost_ci": _finite(half_width(costs.numpy())),
        "mean_opened": opened,
        "order": [names[box] for box in result.order.reshape(-1, n)[0].tolist()],
        "stop": {
            "rule": _stop_rule(result, cover, best_possible),
            "limits": [_finite(limit) for limit in result.limits.reshape(-1, n)[0].tolist()],
        },
        "hindsight": {
            "lower": lower,
            "upper": upper,
            "exact": bool(best.exact),
            "order": [names[box] for box in best.order[: n if best.size is None else int(best.size)].tolist()],
        },
        "regret": {"vs_upper": cost - upper, "vs_lower": cost - lower},
        "random_order_cost": float(random.mean_cost.mean()),
        "explored_rounds": float(result.explored.sum(-1).cpu().double().mean()),
        "mistakes": float(result.mistakes.sum(-1).cpu().double().mean()),
        "followed": dict(zip(result.candidates, shares, strict=True)),
    }


def describe_standings(standings: list[Standing]) -> list[dict[str, Any]]:
    return [{k: v if k == "policy" else _finite(v) for k, v in s._asdict().items() if k != "result"} for s in standings]


def cost_lines(answer: dict[str, Any]) -> list[tuple[str, str]]:
    """The run's cost beside its alternatives, as (label, figure)."""
    best, ci = answer["hindsight"], answer["mean_cost_ci"]
    bounds = f"{number(best['upper'])} (optimal)" if best["exact"] else _between(best["lower"], best["upper"])
    fixed = "set" if answer["against"] == "non-adaptive" else "order, told when to stop"
    paid = number(answer["mean_cost"]) + (_plus_minus(ci)) + f", opening {answer['mean_opened']:.1f} boxes"
    return [
        (f"This run, learning as it went ({answer['policy']})", paid),
        (f"In hindsight, the best fixed {fixed}", bounds),
        ("A random order", number(answer["random_order_cost"])),
    ]


def remarks(answer: dict[str, Any]) -> list[str]:
    lines = []
    if answer["unsolvable_rounds"]:
        lines.append(
            f"{answer['unsolvable_rounds']:,} of {answer['rounds']:,} rounds had no feasible selection: left out."
        )
    if answer["explored_rounds"]:
        mistakes = f", and its set failed in {answer['mistakes']:,.0f}" * (answer["against"] == "non-adaptive")
        lines.append(f"It opened every box to explore in {answer['explored_rounds']:,.0f} rounds{mistakes}.")
    if len(answer["followed"]) > 1:
        ranked = sorted(answer["followed"].items(), key=lambda item: -item[1])
        lines.append(
            "It followed " + ", ".join(f"{name} ({share:.0%})" for name, share in ranked if share >= 0.02) + "."
        )
    return lines


def _with_ci(row: dict[str, Any], name: str, ci: str) -> str:
    return number(row[name]) + _plus_minus(row[ci])


def standings_table(rows: list[dict[str, Any]]) -> list[list[str]]:
    """A header, then a line for each policy."""
    return [["policy", "mean cost", "above the best", "openings", "values"]] + [
        [
            r["policy"],
            _with_ci(r, "mean_cost", "ci"),
            _with_ci(r, "excess", "excess_ci"),
            number(r["opening"]),
            number(round(r["mean_cost"] - r["opening"], 9)),
        ]
        for r in rows
    ]


def study_table(rows: list[dict[str, Any]], cell: tuple[str, ...]) -> list[list[str]]:
    """A header, then a line for each cell. Settings that never vary are left out."""
    keys = [key for key in cell if key in ("data", "policy") or len({row[key] for row in rows}) > 1]
    figures = ("cost", "ratio", "regret", "alpha_regret", "exponent", "relaxed_exponent")
    lines = [[str(row[key]) for key in keys] + [_with_ci(row, name, f"{name}_ci") for name in figures] for row in rows]
    return [[name.replace("_", " ") for name in (*keys, *figures)], *lines]
