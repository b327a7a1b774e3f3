"""One plan to act on, with what it pays on the whole file and on rounds that it was not fitted to."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..learners.options import Options
from ..learners.policies import CONTEXTUAL
from ..offline.benchmarks import Benchmark
from ..offline.recommend.playable import Playable, Replay, chunks, fit_stop, replay, tidied
from ..problem.intake import Data
from .problem import Problem
from .result import Result
from .run import Run, play_problem

_FOLDS = 4
_ALL_FOLDS = 2**17  # the most cells for which every fold is held out in its turn, and not just one
_FEWEST = 6  # of the latest rounds, that a plan is fitted to
_WORTHWHILE = 0.1  # of the cost above the cheapest selections, that such a plan must save
_REHEARSED = 2**22  # the most cells that the learner is run on again


class Single(NamedTuple):
    """The best box to open alone."""

    box: int
    cost: float  # inf if it fails in some round
    serves: float  # the share of the rounds


class Latest(NamedTuple):
    """The last solvable rounds, and what two plans pay on them."""

    rounds: int
    held_out_cost: float  # of plans fitted to the others among them
    whole_file_plan_cost: float


class Recommendation(NamedTuple):
    plan: Playable
    source: str  # "fitted", "learner" or "latest"
    played: Replay
    held_out_cost: float  # of the same method, on rounds that it was not given; NaN if there are too few
    floor: float  # the mean cheapest selection, which every plan pays
    single: Single | None
    pattern: str | None  # "sorted" or "drifts"
    costs_vary: bool
    latest: Latest | None  # if the plan was fitted to those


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


def _pattern(played: Replay) -> str | None:
    """Whether neighbouring rounds select the same box, or early and late rounds take different steps, beyond chance."""
    boxes, count = played.selected, len(played.selected)
    chance = float((boxes.bincount().double() ** 2).sum() - count) / max(1, count * (count - 1))
    if count < 20 or chance >= 1:
        return None
    excess = (float((boxes[1:] == boxes[:-1]).double().mean()) - chance) / (1 - chance)
    if excess > max(0.05, 4.5 * math.sqrt(chance / (1 - chance) / count)):
        return "sorted" if excess > 0.8 else "drifts"
    early, _, late = (part.double().log1p() for part in boxes.tensor_split(3))
    error = math.sqrt(float(early.var() / len(early) + late.var() / len(late)))
    return "drifts" if abs(float(early.mean() - late.mean())) > max(4.5 * error, 0.1) else None


def _best_order(data: Data, backend: str) -> Tensor:
    return Benchmark(data, "partially-adaptive", backend).solution.order[0].cpu()


def _rehearsed(data: Data, options: Options, backend: str) -> Playable:
    """The last plan of such a learner, had it seen only these rounds, or as many of the latest as are quick to play."""
    rounds, n = data.source.shape[-2:]
    data = data.rows(torch.arange(max(0, rounds - max(200, _REHEARSED // n)), rounds, device=data.source.device))
    if options.policy not in CONTEXTUAL and not options.has_own_code:
        data = data.without_hints()
    options = dataclasses.replace(options, horizon=data.source.shape[-2], update="subgradient", solver="interior")
    return last_plan(play_problem(Problem.of(data), options, Run(backend)))


def _fitted(data: Data, backend: str) -> Playable:
    return fit_stop(data, _best_order(data, backend))


def _held_out(data: Data, options: Options, backend: str) -> tuple[Tensor, Tensor, Tensor]:
    """Which solvable rounds were held out, and what the fitted plan and the learner's last one paid on each.

    They are spread evenly, since the last rows of a file are often not like the rest.
    """
    usable = _solvable(data)
    places = torch.arange(len(usable), device=usable.device)
    folds = range(_FOLDS) if len(usable) * data.source.shape[-1] <= _ALL_FOLDS else [_FOLDS // 2]
    found = []
    for held in (places % _FOLDS == fold for fold in folds):
        train, test = data.rows(usable[~held]), data.rows(usable[held])
        plans = _fitted(train, backend), _rehearsed(train, options, backend)
        found.append((places[held].cpu(), *(replay(test, plan).cost for plan in plans)))
    rounds, fitted, learned = map(torch.cat, zip(*found, strict=True))
    return rounds, fitted, learned


def _since_a_change(data: Data, whole: Tensor, backend: str) -> tuple[Playable, Latest] | None:
    """A plan for the latest rounds, if it clearly beats there the plan that pays `whole` on each solvable round.

    A few older rounds go into its fit, to order the boxes that the latest say nothing of.
    """
    usable, best = _solvable(data), None
    for size in (len(usable) // share for share in (4, 16) if len(usable) // share >= _FEWEST):
        latest, older = usable[-size:], usable[:-size]
        older, paid = older[:: -(-8 * len(older) // size)], whole[-size:].clone()
        for half in (0, 1):
            plan = _fitted(data.rows(torch.cat([older, latest[1 - half :: 2]])), backend)
            paid[half::2] = replay(data.rows(latest[half::2]), plan).cost
        gain, above = whole[-size:] - paid, float(whole[-size:].mean()) - _stakes(data.rows(latest))[0]
        clear = gain.mean() > max(3 * float(gain.std()) / math.sqrt(size), _WORTHWHILE * above)
        if clear and (best is None or paid.mean() < best[-size:].mean() - _WORTHWHILE * above):
            best, rounds = paid, torch.cat([older, latest])
    if best is None:
        return None
    return _fitted(data.rows(rounds), backend), Latest(len(best), float(best.mean()), float(whole[-len(best) :].mean()))


def recommend(
    data: Data, result: Result, options: Options, backend: str, top: float | None, in_time_order: bool = False
) -> Recommendation:
    """The order and the stop fitted to `data`, unless the learner's last plan is clearly better on held-out rounds.

    The held-out cost is comparable with costs on the whole file: it is the fitted plan's, plus what the method paid
    beyond that plan on the held-out rounds. See `tidied` for `top`.

    The plan is for the next round. So for rounds `in_time_order`, one that is clearly better on the latest comes first.
    """
    data, source, held_out = data._replace(opening_cost=options.opening_cost), "fitted", math.nan
    known = result.against == "partially-adaptive" and int(result.rounds[-1]) == data.source.shape[-2]
    plan = fit_stop(data, result.hindsight.order.cpu()) if known else _fitted(data, backend)
    whole, latest = replay(data, plan).cost, None
    if in_time_order and (changed := _since_a_change(data, whole, backend)):
        (plan, latest), source = changed, "latest"
    elif len(whole) >= 2 * _FOLDS:
        rounds, fitted, learned = _held_out(data, options, backend)
        shift, gain, own = float(whole.mean() - whole[rounds].mean()), fitted - learned, last_plan(result)
        held_out = float(fitted.mean()) + shift
        clearly_better = gain.mean() > gain.std() / math.sqrt(len(gain))
        # What did well without the held-out rounds says little if the learner then drifted far from it.
        if clearly_better and replay(data, own).cost.mean() <= max(held_out, float(whole.mean())):
            plan, source, held_out = own, "learner", float(learned.mean()) + shift
    played = replay(data, plan := tidied(data, plan, top))
    return Recommendation(plan, source, played, held_out, *_stakes(data), _pattern(played), data.extras.varies, latest)
