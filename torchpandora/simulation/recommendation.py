"""One plan to act on, with what it pays on the whole file and on rounds that it was not fitted to."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..learners.options import Options
from ..offline.recommend.playable import Playable, Replay, chunks, replay, tidied, unsolvable_costs
from ..problem.intake import Data
from .held_out import FOLDS, Forwards, Planner
from .result import Result
from .statistics import block_half_width

_WORTHWHILE = 0.1  # of the cost above the cheapest selections, that a plan for the latest rounds must save


class Single(NamedTuple):
    """The best box to open alone."""

    box: int
    cost: float  # inf if it fails in some round
    serves: float  # the share of the rounds


class Latest(NamedTuple):
    """How many of the last solvable rounds a plan was fitted to, and what two methods paid on held-out rounds."""

    rounds: int
    held_out_cost: float
    whole_file_plan_cost: float  # of always fitting to all the rounds so far


class HeldOut(NamedTuple):
    """What the method paid on rounds that it was not given. It is NaN if there are too few."""

    cost: float = math.nan
    floor: float = math.nan  # the mean cheapest selection of those rounds
    later_rounds: int = 0  # if they were held out forwards in time
    ci: float = math.nan  # of those


class Recommendation(NamedTuple):
    plan: Playable
    source: str  # "fitted", "learner" or "latest"
    played: Replay
    held_out: HeldOut
    floor: float  # the mean cheapest selection, which every plan pays
    single: Single | None
    pattern: str | None  # "sorted" or "drifts"
    costs_vary: bool
    latest: Latest | None  # if the plan was fitted to those
    cost_of_all_rounds: float  # those with no feasible selection too
    empty_handed: int  # the rounds that end with nothing


class _Choice(NamedTuple):
    plan: Playable
    source: str
    held_out: HeldOut
    latest: Latest | None = None


def last_plan(result: Result) -> Playable:
    n = result.order.shape[-1]
    return Playable(result.order.reshape(-1, n)[0].cpu(), result.limits.reshape(-1, n)[0].cpu().double())


def _solvable(data: Data) -> Tensor:
    solvable = torch.cat([constraint.price(values).isfinite()[0] for values, constraint, _ in data.pieces()])
    return solvable.nonzero()[:, 0].to(data.source.device)


def _stakes(data: Data) -> tuple[float, Single | None]:
    rounds, floor, totals = 0, 0.0, torch.zeros(2, data.source.shape[-1], dtype=torch.float64, device="cpu")
    for (values, constraint, _), charges in chunks(data):
        rounds, floor = rounds + len(values), floor + float(constraint.price(values).sum())
        totals += torch.stack([values.isfinite().sum(0), (values + charges).nan_to_num(0, 0).sum(0)])
    served, paid = totals
    box = int(paid.where(served == served.max(), math.inf).argmin())
    single = Single(box, float(paid[box]) / rounds if served[box] == rounds else math.inf, float(served[box]) / rounds)
    return floor / rounds, single if data.constraint.one_box else None


def _neighbours_agree(played: Replay) -> float | None:
    """How far from chance towards always neighbouring rounds select the same box, if they clearly do."""
    boxes, count = played.selected, len(played.selected)
    chance = float((boxes.bincount().double() ** 2).sum() - count) / max(1, count * (count - 1))
    if count < 20 or chance >= 1:
        return None
    excess = (float((boxes[1:] == boxes[:-1]).double().mean()) - chance) / (1 - chance)
    return excess if excess > max(0.05, 4.5 * math.sqrt(chance / (1 - chance) / count)) else None


def _pattern(played: Replay) -> str | None:
    """Whether neighbouring rounds select the same box, or early and late rounds take different steps, beyond chance."""
    if (excess := _neighbours_agree(played)) is not None:
        return "sorted" if excess > 0.8 else "drifts"
    if len(boxes := played.selected) < 20:
        return None
    early, _, late = (part.double().log1p() for part in boxes.tensor_split(3))
    error = math.sqrt(float(early.var() / len(early) + late.var() / len(late)))
    return "drifts" if abs(float(early.mean() - late.mean())) > max(4.5 * error, 0.1) else None


def _is_clear(gain: Tensor, errors: float, least: float = 0.0) -> bool:
    """Whether its mean is above so many standard errors, and above the `least` that matters."""
    return len(gain) > 2 and float(gain.mean()) > max(errors * float(gain.std()) / math.sqrt(len(gain)), least)


def _by_folds(planner: Planner, plan: Playable, whole: Tensor, own: Playable, floor: float) -> _Choice:
    """The held-out cost is the fitted plan's on the whole file, plus what the method paid beyond it where held out."""
    rounds, fitted, learned = planner.in_folds()
    shift = float(whole.mean() - whole[rounds].mean())
    held_out = float(fitted.mean()) + shift
    # What did well without the held-out rounds says little if the learner then drifted far from it.
    if _is_clear(fitted - learned, 1) and replay(planner.data, own).cost.mean() <= max(held_out, float(whole.mean())):
        return _Choice(own, "learner", HeldOut(float(learned.mean()) + shift, floor))
    return _Choice(plan, "fitted", HeldOut(held_out, floor))


def _way_before(end: int, past: Forwards, floor: float) -> int | str:
    """From the rounds before `end`: how many of the latest to fit a plan to, or else "learner" or "fitted"."""
    way: int | str | None = None
    known, best = past.rounds < end, past.fitted
    for size, paid in past.latest.items():
        recent = known & (past.rounds >= end - size)
        least = _WORTHWHILE * (float(past.fitted[recent].mean()) - floor)
        if _is_clear((past.fitted - paid)[recent], 3, least) and (best - paid)[recent].mean() > least:
            way, best = size, paid
    return way or ("learner" if _is_clear((past.fitted - past.learned)[known], 1) else "fitted")


def _forwards(planner: Planner, plan: Playable, one_step: bool) -> _Choice:
    """The held-out cost is the whole method's: in each round, the way of planning too is chosen from earlier rounds."""
    past, count = planner.forwards(one_step), len(planner.usable)
    floor = _stakes(planner.rows(past.rounds.to(planner.usable.device)))[0]
    ways: dict[int | str, Tensor] = {"fitted": past.fitted, "learner": past.learned}
    ways.update(past.latest.items())
    pieces = torch.arange(len(past.rounds), device="cpu").tensor_split(min(len(past.rounds), 128))
    paid = torch.cat([ways[_way_before(int(past.rounds[some[0]]), past, floor)][some] for some in pieces])
    held_out = HeldOut(float(paid.mean()), floor, len(paid), block_half_width(paid.numpy()))
    if isinstance(way := _way_before(count, past, floor), int):
        latest = Latest(way, held_out.cost, float(past.fitted.mean()))
        return _Choice(planner.latest(way, count), "latest", held_out, latest)
    return _Choice(past.last_plan if way == "learner" else plan, way, held_out)


def recommend(
    data: Data,
    result: Result,
    options: Options,
    backend: str,
    top: float | None,
    in_time_order: bool = False,
    penalty: float | None = None,
) -> Recommendation:
    """The order and the stop fitted to `data`, unless another way of planning is clearly better on held-out rounds.

    The plan is for the next round. So rounds `in_time_order` are held out forwards, and it may be fitted to the latest.
    See `tidied` for `top`. A `penalty` is the value of every box that gives nothing better.
    """
    data = data._replace(opening_cost=options.opening_cost)
    gives_up = penalty is not None and not any(((own > 0) & (own < penalty)).any() for own, *_ in data.pieces())
    planner, (floor, single) = Planner(data, options, backend, _solvable(data), gives_up), _stakes(data)
    known = result.against == "partially-adaptive" and int(result.rounds[-1]) == data.source.shape[-2]
    plan = planner.fitted(slice(None), result.hindsight.order.cpu() if known else None)
    whole = replay(data, plan)
    if len(whole.cost) < 2 * FOLDS:
        choice = _Choice(plan, "fitted", HeldOut())
    elif in_time_order:
        choice = _forwards(planner, plan, _neighbours_agree(whole) is not None)
    else:
        choice = _by_folds(planner, plan, whole.cost, last_plan(result), floor)
    played = replay(data, plan := tidied(data, choice.plan, top))
    others = unsolvable_costs(data, penalty or 0)
    everything = float(torch.cat([played.cost, others]).mean())
    empty = len(others) + int((played.price >= (penalty or math.inf)).sum())
    about = floor, single, _pattern(played), data.extras.varies, choice.latest, everything, empty
    return Recommendation(plan, choice.source, played, choice.held_out, *about)
