"""The answer of a run, as plain data and in words. The terminal, the JSON and the page all come from here."""

import math
from typing import Any

from ..simulation.comparison import Standing
from ..simulation.recommendation import Recommendation
from ..simulation.result import Result
from ..simulation.statistics import half_width
from .numbers import number, to_match, with_interval
from .plan import Terms, Wording, steps_of
from .savings import savings_wording
from .schedule import schedule_wording

FORMAT = 1
_LATER = 30  # boxes that are named beyond the end of the plan
_PATTERNS = {
    "sorted": "The rows look sorted: neighbours select the same box. A learner gains from that; new rounds won't.",
    "drifts": "The data drifts: rounds are more like their neighbours than like the rest. A fixed plan will age.",
}


def _finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _recommended(found: Recommendation, names: list[str]) -> dict[str, Any]:
    single = found.single
    return {
        "order": [names[box] for box in found.plan.order.tolist()],
        "limits": [_finite(limit) for limit in found.plan.limits.tolist()],
        "cost": float(found.played.cost.mean()),
        "held_out_cost": _finite(found.held_out.cost),
        "held_out_floor": _finite(found.held_out.floor),
        "held_out_later_rounds": found.held_out.later_rounds,
        "held_out_ci": _finite(found.held_out.ci),
        "cost_of_all_rounds": found.cost_of_all_rounds,
        "rounds_with_nothing": found.empty_handed,
        "source": found.source,
        "steps": int(found.played.step.max()) + 1,
        "floor": found.floor,
        "best_single_box": single and {"box": names[single.box], "cost": _finite(single.cost), "serves": single.serves},
        "pattern": found.pattern,
        "latest": found.latest and found.latest._asdict(),
    }


def describe_run(
    result: Result, names: list[str], how_read: str, policy: str, random: Result, terms: Terms, found: Recommendation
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
        "equal_costs": isinstance(result.opening_cost, float),
        "mean_cost": cost,
        "mean_cost_ci": _finite(half_width(costs.numpy())),
        "mean_opened": opened,
        "order": [names[box] for box in result.order.reshape(-1, n)[0].tolist()],
        "stop": {
            "rule": terms.rule(result.limits.reshape(-1, n)[0].tolist()),
            "limits": [_finite(limit) for limit in result.limits.reshape(-1, n)[0].tolist()],
        },
        "penalty": terms.penalty,
        "recommended": _recommended(found, names),
        "hindsight": {
            "lower": lower,
            "upper": upper,
            "exact": bool(best.exact),
            "loose": found.costs_vary and bool(best.loose),
            "order": [names[box] for box in best.order[: n if best.size is None else int(best.size)].tolist()],
        },
        "regret": {"vs_upper": cost - upper, "vs_lower": cost - lower},
        "random_order_cost": float(random.mean_cost.mean()),
        "explored_rounds": float(result.explored.sum(-1).cpu().double().mean()),
        "mistakes": float(result.mistakes.sum(-1).cpu().double().mean()),
        "followed": dict(zip(result.candidates, shares, strict=True)),
        "operations": result.operations,
    }


def describe_standings(standings: list[Standing]) -> list[dict[str, Any]]:
    figures = "mean_cost", "ci", "excess", "excess_ci", "opening"
    return [
        {"policy": own.policy, **{name: _finite(getattr(own, name)) for name in figures}, "warning": own.warning}
        for own in standings
    ]


def wording(answer: dict[str, Any], terms: Terms) -> Wording:
    if "schedule" in answer:
        return schedule_wording(answer["schedule"])
    later = answer["recommended"]["order"][answer["recommended"]["steps"] :][:_LATER]
    steps, ending = _plan_table(answer, terms), _plan_ending(answer)
    return Wording(terms.heading(), steps, ending, later, _cost_table(answer), _remarks(answer))


def _plan_table(answer: dict[str, Any], terms: Terms) -> list[list[str]]:
    """The recommended plan, as far as any round of the file takes it."""
    plan = answer["recommended"]
    return steps_of(plan["order"][: plan["steps"]], plan["limits"][: plan["steps"]], terms)


def _plan_ending(answer: dict[str, Any]) -> str:
    steps, left = answer["recommended"]["steps"], answer["boxes"] - answer["recommended"]["steps"]
    if not left:
        return "The search ends there in any case."
    if answer["penalty"] is not None:
        return f"Every round of the file stops by step {steps}. --plan lists the other {left:,} too."
    return f"Every solvable round of the file stops by step {steps}. --plan lists the other {left:,} too."


def _cost_table(answer: dict[str, Any]) -> list[list[str]]:
    """The plan's cost beside its alternatives, and each above the cheapest possible selection if that is not 0."""
    plan, best = answer["recommended"], answer["hindsight"]
    floor, single, scale = plan["floor"], plan["best_single_box"], plan["cost"] - plan["floor"]
    costs: dict[str, list[float]] = {"This plan, on the whole file": [plan["cost"]]}
    floors: dict[str, float | None] = {}  # of the figures that are for other rounds than the solvable ones
    if answer["unsolvable_rounds"]:
        label = "This plan, with the rounds that nothing solves"
        costs[label], floors[label] = [plan["cost_of_all_rounds"]], None
    if plan["held_out_cost"] is not None:
        label = "The same method, on rounds held out"
        costs[label], floors[label] = [plan["held_out_cost"]], plan["held_out_floor"]
    costs[f"This run, learning as it went ({answer['policy']})"] = [answer["mean_cost"]]
    costs["A random order"] = [answer["random_order_cost"]]
    if single and single["cost"] is not None:
        costs[f"The best single box ({single['box']})"] = [single["cost"]]
    fixed = "set" if answer["against"] == "non-adaptive" else "order, told when to stop"
    if best["loose"]:
        costs[f"In hindsight, the best found {fixed}"] = [best["upper"]]
    else:
        costs[f"In hindsight, the best fixed {fixed}"] = [best["lower"], best["upper"]]

    def shown(figures: list[float], base: float | None) -> str:
        return "" if base is None else " to ".join(dict.fromkeys(to_match(figure - base, scale) for figure in figures))

    rows = [[label, shown(figures, 0), shown(figures, floors.get(label, floor))] for label, figures in costs.items()]
    table = [
        ["", "cost", "above the cheapest"],
        *rows,
        ["The cheapest selection, were it known", shown([floor], 0), ""],
    ]
    return table if floor else [row[:2] for row in table[:-1]]


def _remarks(answer: dict[str, Any]) -> list[str]:
    plan, cost = answer["recommended"], number(answer["opening_cost"])
    lines = [
        f"An opening costs {cost}."
        if answer["equal_costs"]
        else f"Boxes differ in cost; the openings made cost {cost} on average."
    ]
    if latest := plan["latest"]:
        own, whole = number(latest["held_out_cost"]), number(latest["whole_file_plan_cost"])
        lines.append(
            f"The data has changed, so the plan was fitted to the latest {latest['rounds']:,} solvable rounds. "
            f"Held out, this method paid {own}, and always fitting to all the rounds so far paid {whole}."
        )
    elif plan["source"] == "fitted":
        lines.append("The plan was fitted to the file.")
    else:
        lines.append("The plan is the learner's last, which beat a fitted one on held-out rounds.")
    if later := plan["held_out_later_rounds"]:
        cost = with_interval(plan["held_out_cost"], plan["held_out_ci"])
        lines.append(f"{later:,} later rounds were held out, each from a plan made before it. They cost {cost}.")
    if "saved" in answer:
        lines.append(savings_wording(answer["saved"]))
    if answer["hindsight"]["loose"]:
        lines.append("No lower bound is shown: with costs that vary so much, it is far below what any order pays.")
    if (single := plan["best_single_box"]) and single["cost"] is None:
        lines.append(
            f"No single box will do: the best, {single['box']}, "
            f"serves {math.floor(100 * single['serves'])}% of the solvable rounds."
        )
    if plan["pattern"] and not latest:
        lines.append(_PATTERNS[plan["pattern"]])
    if sum(answer["followed"].get(name, 0) for name in ("neighbours", "linear")) > 0.5:
        lines.append("The run followed features, which no fixed plan can: --new-features gives a plan for each round.")
    if sum(answer["followed"].get(name, 0) for name in ("advice", "advice-first")) > 0.5:
        lines.append("The run followed advice, which no fixed plan can: --save keeps that learner.")
    if answer["penalty"] is not None:
        lines.append(f"{plan['rounds_with_nothing']:,} rounds end with nothing, and pay {number(answer['penalty'])}.")
    elif answer["unsolvable_rounds"]:
        lines.append(
            f"{answer['unsolvable_rounds']:,} of {answer['rounds']:,} rounds had no feasible selection. A search opens "
            "every box in those, and the other figures leave them out. With --penalty V, a plan may give up sooner."
        )
    if answer["explored_rounds"]:
        mistakes = f", and its set failed in {answer['mistakes']:,.0f}" * (answer["against"] == "non-adaptive")
        lines.append(f"The learner opened every box to explore in {answer['explored_rounds']:,.0f} rounds{mistakes}.")
    if len(answer["followed"]) > 1:
        ranked = sorted(answer["followed"].items(), key=lambda item: -item[1])
        lines.append(
            "The learner followed "
            + ", ".join(f"{name} ({share:.0%})" for name, share in ranked if share >= 0.02)
            + "."
        )
    return lines


def _with_ci(row: dict[str, Any], name: str, ci: str) -> str:
    return with_interval(row[name], row[ci])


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
