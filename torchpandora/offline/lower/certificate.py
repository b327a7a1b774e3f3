"""Certified lower bounds on what any fixed order or set pays."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline

from ...problem.costs import LEAST_SHARE, in_units, unit_of
from ...problem.stretch import Stretch
from ..batch import Batch, sum_in_order
from ..greedy_order import mean_charges
from ..solution import Solution, benchmark_cost
from .assignment import most_gained
from .fractional import FractionalOrder, position_marks, time_marks
from .levels import Pricing, kept_bytes, level_minorant
from .minorants import effort_for, relaxed_minorant
from .relaxed_set import relax_sets

# Longer runs are bounded in sections of this many rounds, so that the levels take a fixed memory.
SECTION = 2**16
_STEPS = 48
_LONG_RUN = 4096  # beyond this many rounds the gains are smooth, and half the steps come within 0.5% of the bound
_SHORT_RUN = 512  # beyond this, for any k boxes of equal cost with values, the relaxation adds nothing to the levels
_FIRST_MARK = 1e-4  # in units of the mean cost
_BYTES = 96


def _plain_totals(batch: Batch, start: Solution) -> Tensor:
    """[N, 3]: the solvable rounds, what `start` pays above their cheapest selections, and their least cost.

    That is the cost of opening in each round just the selection that is then cheapest.
    """

    def terms(stretch: Stretch, some: slice) -> Tensor:
        above = benchmark_cost(stretch, start.at(some)) - stretch.survey.cheapest
        least = stretch.constraint.price(stretch.values + stretch.costs)
        return torch.stack([torch.ones_like(least), above, least], -1)

    return batch.exactly().total(terms, 48)


def _least_charges(batch: Batch) -> Tensor:
    """[N, boxes] in float64, over the solvable rounds."""
    if not batch.data.extras.varies:
        return mean_charges(batch)
    pages = batch.exactly().stretches(_BYTES)
    least = (stretch.costs.where(stretch.usable[..., None], math.inf).amin(1) for stretch in pages)
    return torch.stack(list(least)).amin(0).nan_to_num(posinf=0)


def _marks(batch: Batch) -> Timeline:
    if batch.data.even:
        return position_marks(batch.n, batch.device)
    costs = batch.data.opening_cost
    known = isinstance(costs, tuple) and not batch.data.extras.varies
    least = in_units(costs).min() if isinstance(costs, tuple) and known else 0
    return time_marks(batch.n, max(least, _FIRST_MARK), batch.device)


def _bound_orders(batch: Batch, start: Solution, totals: Tensor) -> Tensor:
    """[N]: at most what the solvable rounds cost in all, under any order.

    No order pays less than it would if each box had its least charge, and the selected boxes paid the rest of theirs.
    """
    (rounds, above, _), constraint, timeline = totals.unbind(1), batch.data.constraint, _marks(batch)
    least = _least_charges(batch)
    # The projection needs costs above 0. What that adds to a search is taken off again.
    planned = least.maximum(LEAST_SHARE * least.amax(1, keepdim=True)).where(least.any(1, keepdim=True), 1)
    unit, added = sum_in_order(planned) / batch.n, sum_in_order(planned - least) * rounds
    sizes = planned / unit[:, None]
    delays = torch.zeros_like(sizes) if batch.data.even else sizes / 2
    surplus, late = least[:, None] if batch.data.extras.varies else None, None if batch.data.even else delays[:, None]
    pricing = Pricing(unit[:, None, None], surplus, late, timeline.times)
    fractional = FractionalOrder(start.order, sizes, delays, timeline, batch.backend, batch.dtype)

    def bound(constant: Tensor, gains: Tensor) -> Tensor:
        return (constant - most_gained(gains, sizes, timeline.widths, above / unit, batch.backend)) * unit - added

    steps = _STEPS // 2 if batch.rounds > _LONG_RUN else _STEPS
    cover = not constraint.one_box and bool(batch.is_cover[0])
    any_k = constraint.uniform and batch.data.even
    by_levels = constraint.one_box or (any_k and batch.rounds > _SHORT_RUN and not cover)
    found = torch.zeros_like(unit)
    if constraint.groups:
        share = 1.0 if by_levels else 0.2
        constant, gains = level_minorant(batch.part_of_the_work(share), pricing, start, fractional, steps)
        if batch.data.even and not constraint.one_box:
            # The last of k positions is at least (k − 1) / 2 after their mean.
            constant = constant + batch.total(lambda stretch, _: (stretch.needs - 1) / 2, 2 * batch.itemsize)
        found, batch = bound(constant, gains), batch.part_of_the_work(1 - share)
    if by_levels:
        return found
    effort = effort_for(batch, timeline.shape[1], cover)
    fractional = FractionalOrder(start.order, sizes, delays, timeline, batch.backend, batch.dtype)
    relaxed = bound(*relaxed_minorant(batch.sample(effort.rounds), pricing, timeline, fractional, effort))
    if effort.rounds < batch.rounds:
        relaxed += _plain_totals(batch.spread(effort.rounds, batch.rounds), start)[:, 2]
    return found.maximum(relaxed)


def certify(batch: Batch, start: Solution) -> Tensor:
    """[N] in float64: at most the mean cost of any order, or of any set if `start` is one. It guides the work."""
    lower, rounds = torch.zeros(2, len(batch), dtype=torch.float64, device=batch.device)
    sections = math.ceil(batch.rounds / SECTION)
    for number in range(sections):
        section = batch.spread(number * batch.rounds // sections, (number + 1) * batch.rounds // sections)
        section = section.part_of_the_work(1 / sections)
        # Set cover is relaxed with another effort, which must not depend on an instance's neighbours.
        kinds = [rounds >= 0] if batch.data.constraint.one_box else [section.is_cover, ~section.is_cover]
        for index, alike in (found for kind in kinds for found in section.where(kind)):
            for some in alike.groups(kept_bytes(alike), 64 * 64 * batch.n):
                group, own = alike.at(some).held(), start.at(index[some])
                totals = _plain_totals(group, own)
                bound = _bound_orders(group, own, totals) if own.size is None else relax_sets(group, own)[0]
                lower[index[some]] += bound.fmax(totals[:, 2])
                rounds[index[some]] += totals[:, 0]
    lower /= rounds
    if start.size is not None and batch.data.even:  # in set cover, a set costs a whole number of openings
        unit = unit_of(batch.data.opening_cost or 1.0)
        lower = ((lower / unit - 1e-9).ceil() * unit).where(batch.is_cover, lower)
    return lower
