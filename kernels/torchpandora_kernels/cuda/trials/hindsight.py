"""The trials of the kernels of hindsight."""

import dataclasses

import torch
from torch import Tensor

from ...hindsight import Cooling, Demands, Descent, Levels, LevelStep, Scenarios
from .base import Trial, made_up, miniature


def _of_assignment(
    gains: Tensor, sizes: Tensor, widths: Tensor, warmest: Tensor, cooling: Cooling
) -> tuple[object, ...]:
    small = made_up(gains, 2, 5, len(widths))
    return small, torch.ones_like(small[..., 0]), widths * (5 / widths.sum()), warmest.new_ones(2), Cooling(0.3, 2, 2)


def _of_orders(totals: Tensor, weight: Tensor, chains: Tensor, costs: Tensor) -> tuple[Tensor, ...]:
    some = chains[-9:].contiguous()
    return made_up(totals, 2, 2, totals.shape[2], 32), made_up(totals, 2, 2, 32), some, costs.new_zeros(2, len(some))


def _of_chain(unserved: Tensor, charges: Tensor, summed: bool) -> tuple[Tensor, Tensor, bool]:
    n = min(len(charges), 6)
    return made_up(unserved, 2, min(unserved.shape[1], n), 2**n), charges[:n] + 1, summed


def _of_levels(demands: Demands, levels: Levels, x: Tensor, step: LevelStep, gains: Tensor) -> tuple[object, ...]:
    (_, _, parts, length), (_, n, slots) = demands.quotas.shape, x.shape
    values = 9 * made_up(x, 2, 1, min(n, 40), length)
    quotas, weight = 1 + made_up(x, 2, 1, parts, length, seed=1), made_up(x, 2, 1, 1, length, seed=2)
    small = Demands(values, quotas, weight, demands.parts[:40], demands.times)
    start = Levels(3 * quotas, 2 * quotas)
    shares = made_up(x, 2, values.shape[2], slots, seed=3) / slots
    return small, start, shares, LevelStep(0.3, 0.5), torch.zeros_like(shares, dtype=gains.dtype)


def _small(scenarios: Scenarios) -> Scenarios:
    """Made-up rounds and orders. All are whole numbers, so that no rounding breaks a tie."""
    small = miniature(scenarios.stretch, 9)
    extras = small.extras.map(lambda costs: (2 * costs).round().clamp(min=0))
    small = dataclasses.replace(small, values=small.values.round(), extras=extras)
    return Scenarios(small, made_up(small.values, 2, small.values.shape[-1]).argsort(-1).int())


def _of_costs(scenarios: Scenarios, order: Tensor, places: Tensor, costs: Tensor) -> tuple[object, ...]:
    small = _small(scenarios)
    return small, small.guide, small.guide[:, :1].contiguous(), costs.new_zeros(2, 1, costs.shape[-1])


def _of_search(scenarios: Scenarios, *_: object) -> tuple[object, ...]:
    small = _small(scenarios)
    place, settled = small.guide.new_zeros(2, 2)
    return small, Descent(small.guide.clone(), place, settled, small.guide.shape[1]), 2


TRIALS = {
    "bound_assignment": Trial(_of_assignment),
    "order_costs": Trial(_of_orders),
    "cheapest_chain": Trial(_of_chain),
    "step_levels": Trial(_of_levels, state=lambda _, levels, *rest: levels),
    "insertion_costs": Trial(_of_costs),
    "improve_order": Trial(_of_search),
}
