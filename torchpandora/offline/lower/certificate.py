"""Certified lower bounds on what any fixed order or set pays."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline

from ...problem import host
from ...problem.costs import in_units, unit_of
from ...problem.stretch import Stretch
from ..batch import Batch, sum_in_order
from ..greedy_order import mean_charges
from ..solution import Solution, benchmark_cost
from .assignment import most_gained
from .charges import Charged, charges_to_try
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
_WORTH_A_TRY = 1.01  # times the best bound so far, above the cheapest selections


def _plain_totals(batch: Batch, start: Solution) -> Tensor:
    """[N, 4]: the solvable rounds, what `start` pays above their cheapest selections, their least cost, and those.

    The least cost is that of opening in each round just the selection that is then cheapest.
    """

    def terms(stretch: Stretch, some: slice) -> Tensor:
        above = benchmark_cost(stretch, start.at(some)) - stretch.survey.cheapest
        least = stretch.constraint.price(stretch.values + stretch.costs)
        return torch.stack([torch.ones_like(least), above, least, stretch.survey.cheapest], -1)

    return batch.exactly().total(terms, 48)


def _marks(batch: Batch, even: bool) -> Timeline:
    if even:
        return position_marks(batch.n, batch.device)
    costs = batch.data.opening_cost
    least = in_units(costs).min() if isinstance(costs, tuple) and not batch.data.extras.varies else 0
    return time_marks(batch.n, max(least, _FIRST_MARK), batch.device)


def _at_charges(batch: Batch, start: Solution, charges: Tensor, above: Tensor, even: bool, cover: bool) -> Tensor:
    """[N]: at most what the solvable rounds cost in all under any order, if no box cost less than its charge.

    `above` is what `start` pays above the cheapest selections. `even` says that each instance's charges are equal.
    """
    constraint, timeline = batch.data.constraint, _marks(batch, even)
    unit = charges[:, 0] if even else sum_in_order(charges) / batch.n
    sizes = charges / unit[:, None]
    delays = torch.zeros_like(sizes) if even else sizes / 2
    surplus, late = None if batch.data.even else charges[:, None], None if even else delays[:, None]
    pricing = Pricing(unit[:, None, None], surplus, late, timeline.times)
    fractional = FractionalOrder(start.order, sizes, delays, timeline, batch.backend, batch.dtype)

    def bound(constant: Tensor, gains: Tensor) -> Tensor:
        return (constant - most_gained(gains, sizes, timeline.widths, above / unit, batch.backend)) * unit

    steps = _STEPS // 2 if batch.rounds > _LONG_RUN else _STEPS
    by_levels = constraint.one_box or (constraint.uniform and even and batch.rounds > _SHORT_RUN and not cover)
    found = torch.zeros_like(unit)
    if constraint.groups:
        share = 1.0 if by_levels else 0.2
        constant, gains = level_minorant(batch.part_of_the_work(share), pricing, start, fractional, steps)
        if even and not constraint.one_box:
            # The last of k positions is at least (k − 1) / 2 after their mean.
            constant = constant + batch.total(lambda stretch, _: (stretch.needs - 1) / 2, 2 * batch.itemsize)
        found, batch = bound(constant, gains), batch.part_of_the_work(1 - share)
    if by_levels:
        return found
    effort = effort_for(batch, timeline.shape[1], cover, even)
    fractional = FractionalOrder(start.order, sizes, delays, timeline, batch.backend, batch.dtype)
    relaxed = bound(*relaxed_minorant(batch.sample(effort.rounds), pricing, timeline, fractional, effort))
    if effort.rounds < batch.rounds:
        relaxed += _plain_totals(batch.spread(effort.rounds, batch.rounds), start)[:, 2]
    return found.maximum(relaxed)


def _bound_orders(batch: Batch, start: Solution, totals: Tensor) -> Tensor:
    """[N]: at most what the solvable rounds cost in all, under any order.

    Where costs differ, it is the best bound from several charges. None is above what `start` pays at those charges, so
    most need not be worked out.
    """
    rounds, above, least, cheapest = totals.unbind(1)
    cover = not batch.data.constraint.one_box and bool(batch.is_cover[0])
    if batch.data.even:
        return _at_charges(batch, start, mean_charges(batch), above, True, cover)
    best, tolerated, choices = least.clone(), (cheapest + above - least) / rounds.clamp(min=1), charges_to_try(batch)
    for number, charges in enumerate(choices):
        share, new = batch.part_of_the_work(1 / len(choices)), torch.ones_like(least, dtype=torch.bool)
        for earlier in choices[:number]:
            new &= (charges != earlier).any(1)
        charged, left = Charged.of(share, charges, tolerated), len(batch)
        if host.pending(new):
            added, paid = charged.totals(start).unbind(1)
            set_aside = least - _plain_totals(charged, start)[:, 2]
            hopeful = new & (paid - added + set_aside - cheapest > _WORTH_A_TRY * (best - cheapest))
            equal = (charges == charges[:, :1]).all(1)
            for even in (True, False):
                for index, some in charged.where(hopeful & (equal == even)):
                    bound = _at_charges(some, start.at(index), charges[index], above[index], even, cover)
                    best[index] = best[index].fmax(bound - added[index] + set_aside[index])
                    left -= len(index)
        share.advance(left)
    return best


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
