"""Plans that can be played as they stand: an order, and a limit on the price at each step."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...problem.extras import Chunk
from ...problem.intake import Data
from ...stopping.lines import line_stops
from ..batch import charges_of

_POWERS = (0.5, 1, 1.5)


class Playable(NamedTuple):
    order: Tensor  # [boxes]
    limits: Tensor  # [boxes], float64: stop at step j if the price is finite and at most limits[j]


class Replay(NamedTuple):
    """Each solvable round of one instance."""

    cost: Tensor
    step: Tensor  # at which it stopped, from 0
    selected: Tensor  # the step of the last box that lowered its price
    price: Tensor


def chunks(data: Data) -> Iterator[tuple[Chunk, Tensor]]:
    """The solvable rounds [some, boxes] of a single instance, and their charges, on the CPU in float64."""
    for chunk in data.pieces():
        solvable = chunk.constraint.price(chunk.values).isfinite()
        charges = charges_of(chunk, data.opening_cost or 1.0).expand(chunk.values.shape)
        yield Chunk(chunk.values[solvable], chunk.constraint.at(solvable)), charges[solvable]


def _walks(data: Data, order: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The price and the cost paid after each step."""
    for (values, constraint, _), charges in chunks(data):
        if len(values):
            yield constraint.prices(values, order.expand(values.shape)), charges[:, order].cumsum(-1)


def _stops(prices: Tensor, limits: Tensor) -> Tensor:
    stop = (prices <= limits) & prices.isfinite()
    stop[:, -1] = True
    return stop.byte().argmax(-1, keepdim=True)


def replay(data: Data, plan: Playable) -> Replay:
    reals, steps = (torch.empty(0, dtype=dtype, device="cpu") for dtype in (torch.float64, torch.int64))
    pieces = [(reals, steps, steps, reals)]
    for prices, paid in _walks(data, plan.order):
        price = prices.gather(-1, step := _stops(prices, plan.limits))
        pieces.append(((paid.gather(-1, step) + price)[:, 0], step[:, 0], (prices > price).sum(-1), price[:, 0]))
    return Replay(*map(torch.cat, zip(*pieces, strict=True)))


def fit_stop(data: Data, order: Tensor) -> Playable:
    """The best of the stops price <= b (mean cost paid)^p. A limit for each step, fitted freely, would overfit."""
    rounds, paid, level = 0, torch.zeros(len(order), dtype=torch.float64, device="cpu"), 0.0
    for prices, spent in _walks(data, order):
        first = prices.gather(-1, prices.isfinite().byte().argmax(-1, keepdim=True))
        rounds, paid, level = rounds + len(prices), paid + spent.sum(0), max(level, float(first.max()))
    if level == 0:  # set cover
        return Playable(order, torch.full_like(paid, math.inf))
    paid = paid / rounds + 1e-6 * float(paid[-1] / rounds or 1)
    curves = [(paid / paid[0]) ** power for power in _POWERS]
    # From a stop that takes whatever comes first, down to one that takes nothing but 0.
    slopes = level * 2 ** (-torch.arange(160, dtype=torch.float64, device="cpu") / 3)
    costs = torch.zeros(len(curves), len(slopes), dtype=torch.float64, device="cpu")
    for prices, spent in _walks(data, order):
        costs += torch.stack([(spent + prices).gather(-1, line_stops(prices, c, slopes)).sum(0) for c in curves])
    # A bold stop loses far more than a patient one, so each is judged with its two neighbours.
    smooth = torch.nn.functional.avg_pool1d(costs, 3, 1, 1, count_include_pad=False)
    curve, slope = divmod(int(smooth.argmin()), len(slopes))
    return Playable(order, slopes[slope] * curves[curve])


def fit_giving_up(data: Data, order: Tensor) -> Playable:
    """For rounds whose every price is 0 or a penalty: stop at a 0, or at the step at which giving up pays least."""
    costs = torch.zeros(len(order), dtype=torch.float64, device="cpu")
    for prices, spent in _walks(data, order):
        steps, totals = torch.arange(len(order), device="cpu"), spent + prices
        solved_at, priced_at = (prices > 0).sum(-1, keepdim=True), prices.isinf().sum(-1, keepdim=True)
        costs += totals.gather(-1, steps.maximum(priced_at).minimum(solved_at)).sum(0)
    return Playable(
        order, torch.zeros_like(costs).where(torch.arange(len(order), device="cpu") < costs.argmin(), math.inf)
    )


def unsolvable_costs(data: Data, penalty: float) -> Tensor:
    """What each round with no feasible selection costs. A search then opens every box that is there."""
    costs = []
    for chunk in data.pieces():
        charges = charges_of(chunk, data.opening_cost or 1.0).expand(chunk.values.shape).sum(-1)
        costs.append(charges[chunk.constraint.price(chunk.values).isinf()] + penalty)
    return torch.cat(costs)


def tidied(data: Data, plan: Playable, top: float | None) -> Playable:
    """The same decisions on these rounds, from limits with few digits. One that no price is above becomes inf.

    With a `top`, it is top − limit that gets the few digits.
    """
    n, largest = len(plan.order), 0.0
    taken, left = (torch.full((n,), side, dtype=torch.float64, device="cpu") for side in (-math.inf, math.inf))
    if bool(plan.limits.isposinf().all()):
        return plan
    for prices, _ in _walks(data, plan.order):
        step, places = _stops(prices, plan.limits), torch.arange(n, device="cpu")
        taken = taken.maximum(prices.where(places == step, -math.inf).amax(0))
        left = left.minimum(prices.where(places < step, math.inf).amin(0))
        largest = max(largest, float(prices.nan_to_num(0, 0).max()))

    def short(limit: float, low: float, high: float) -> float:
        if limit >= largest or (top is not None and limit >= top and high == math.inf):
            return math.inf
        limit = max(limit, 0.0) if high > 0 else limit
        for digits in range(2, 16):
            rounded = float(f"{limit:.{digits}g}") if top is None else top - float(f"{top - limit:.{digits}g}")
            slack = 1e-12 * max(rounded, top or 0)
            if (low + slack < rounded or low <= rounded == 0) and 0 <= rounded < high - slack:
                return rounded
        return limit

    limits = [short(*entry) for entry in zip(plan.limits.tolist(), taken.tolist(), left.tolist(), strict=True)]
    return Playable(plan.order, torch.tensor([*limits[:-1], math.inf], dtype=torch.float64, device="cpu"))
