"""The relaxations on positions or slots whose times differ by instance, as they do when boxes differ in cost."""

import dataclasses
import math

import torch
from torch import Tensor

from torchpandora_kernels.constants import TIME

from ..problem.constraints import Constraint
from ..problem.timeline import positions_of
from .dispatch import ITERATIONS, parts_of
from .matroid import relax_matroid
from .one_box import fill
from .quota import cuts, relax_quota
from .result import Relaxation


def _one_box(x: Tensor, values: Tensor, times: Tensor) -> Relaxation:
    best, far = values.amin(-1, keepdim=True), times[:, -1:] + 1
    levels = (values - best).nan_to_num(math.inf).minimum(far)[..., None] + times[:, None]
    level, taken = fill(levels.flatten(1), x.flatten(1), 0)
    solvable, level = best.isfinite(), level.minimum(times[:, -1:])
    gain, taken = (level[..., None] - levels).clamp(min=0) * solvable[..., None], taken.view(x.shape)
    value = (best + level)[:, 0] - (x * gain).sum((-2, -1))
    return Relaxation(value, -gain, torch.zeros_like(value), torch.cat([taken.sum(-1), taken.sum(-2)], -1) * solvable)


def _served(capacity: Tensor, constraint: Constraint) -> Tensor:
    """[N, positions]: the share of a selection that capacities [N, boxes, positions] can carry."""
    if constraint.groups:
        return cuts(capacity, *parts_of(constraint, capacity))[0]
    flats, ranks = (part.to(capacity.device) for part in constraint.flats())
    outside, short = ~flats[ranks < constraint.rank], constraint.rank - ranks[ranks < constraint.rank]
    return ((capacity[:, None] * outside[..., None]).sum(2) / short[:, None]).amin(1).clamp(max=1)


def _one_by_one(x: Tensor, values: Tensor, times: Tensor, constraint: Constraint, gap: float) -> Relaxation:
    plain, each = positions_of(x), []
    for one, total in enumerate(times[:, -1].tolist()):
        slots, some = plain.slots.clone(), slice(one, one + 1)
        slots[TIME] = times[one]
        timeline = dataclasses.replace(plain, slots=slots, edges=(*plain.edges[:-1], total))
        each.append(relax_matroid(x[some], values[some], constraint, timeline, gap))
    return Relaxation(*map(torch.cat, zip(*each, strict=True)))


def relax_timed(x: Tensor, values: Tensor, times: Tensor, constraint: Constraint, gap: float) -> Relaxation:
    """`usage` is the gradient in the values, then that in the `times` [N, columns], which never fall."""
    if constraint.one_box:
        return _one_box(x, values, times)
    if constraint.groups:
        solved = relax_quota(x, values, times, times[:, -1:], *parts_of(constraint, x), gap, ITERATIONS)
    else:
        solved = _one_by_one(x, values, times, constraint, gap)
    value, subgradient, error, used = solved
    served = _served(torch.minimum(x.cumsum(-1), used[..., None]), constraint)
    ending = torch.nn.functional.pad(served[:, :-1], (1, 0)).diff(append=torch.ones_like(served[:, :1]))
    return Relaxation(value, subgradient, error, torch.cat([used, ending * value.isfinite()[:, None]], -1))
