"""The order from which the searches start: the learners' greedy algorithm, on a sample of the rounds."""

import dataclasses

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Greed, Window
from torchpandora_kernels.constants import FREQUENCY, TILT

from ..learners.experts.fitted.greedy import fit_greedy
from ..problem.costs import LEAST_SHARE
from .batch import Batch, sum_in_order

_SAMPLE = 2**14
_DEPTH = 512  # the places that are chosen one by one


def mean_charges(batch: Batch) -> Tensor:
    """[N, boxes] in float64: what each box costs in a solvable round, on average. 1 if there is no such round."""
    if not batch.data.extras.varies:
        return batch.exactly().at(slice(1)).read(slice(1)).costs.expand(len(batch), -1)
    return batch.mean(lambda stretch, _: stretch.costs, 8 * batch.itemsize).nan_to_num(1)


def greedy_order(batch: Batch) -> Tensor:
    """Orders [N, boxes]. Next comes the box that is useful in the most weight of unserved rounds, for its cost.

    A box is useful if it is within one mean opening of a cheapest selection.
    """
    sample, n = batch.sample(_SAMPLE), batch.n
    per_cell, greed = 3 * batch.itemsize + 64 / n, Greed(0.0, 0.0, min(TILT, FREQUENCY / n))
    orders = []
    for group in map(sample.at, sample.groups(per_cell)):
        costs = mean_charges(group)
        unit = sum_in_order(costs)[:, None] / n
        unit = unit.where(unit > 0, 1)
        rows, needs = [], []
        for stretch in group.stretches(per_cell):
            if not batch.data.even or batch.data.opening_cost not in (None, 1):
                stretch = dataclasses.replace(stretch, values=stretch.values / unit[..., None].to(batch.dtype))
            rows.append(stretch.survey.useful)
            needs.append(stretch.needs)
        filled = torch.full((len(group), 1), group.rounds, dtype=torch.int32, device=batch.device)
        planned = (costs / unit).clamp(min=LEAST_SHARE).to(batch.dtype).contiguous()
        window = Window(
            torch.cat(rows, 1), torch.cat(needs, 1), filled, (group.rounds,), planned, _DEPTH, planned[:0, None]
        )
        orders.append(batch.backend.run(fit_greedy, window, greed)[:, 0])
    return torch.cat(orders).long()
