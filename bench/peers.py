"""What torchpandora is measured against."""

import itertools
import math
from typing import Any, NamedTuple

import torch
from ot.batch import bregman_projection_batch

from torchpandora.learners import auto
from torchpandora.problem.timeline import expand, positions_of, timeline_for
from torchpandora.relaxations.one_box import relax_one_box
from torchpandora_kernels.constants import block_length


class OwnWork(NamedTuple):
    """What a peer returns to `race` when only a part of its run is its own, and it has timed that part."""

    seconds: float
    result: Any


def residual(x):
    return float(torch.maximum((x.sum(-1) - 1).abs(), (x.sum(-2) - 1).abs()).max())


def subgradient(x, values, cover, timeline):
    if not cover:
        return relax_one_box(x, values, timeline).subgradient
    # Set cover needs one scan, and the peer gets that short cut.
    useful, times = (values == 0).to(x.dtype), timeline.times
    level = ((useful[:, None] @ x)[:, 0].cumsum(-1) < 1).sum(-1, keepdim=True).clamp(max=len(times) - 1)
    return useful[:, :, None] * (times - times[level]).clamp(max=0)[:, None]


def fewest_sweeps(kernel, widths, tol):
    """The sweeps of POT's iteration that bring every row sum within `tol` of 1, which is our own test."""
    sums = kernel.sum(-1)
    for sweeps in itertools.count(1):
        rows = 1 / sums
        sums = (kernel @ (widths / (rows[:, None] @ kernel)[:, 0])[..., None])[..., 0]
        if not (rows * sums - 1).abs().max() > tol:
            return sweeps


def pot_project(kernel, widths, sweeps):
    """POT's batched Sinkhorn in its faster form, without logarithms.

    Left to itself it would use a stricter norm than ours, and look only at every tenth sweep. So it is told how many
    to take. `ot.solve_batch` would also compute the objective, which nobody needs here.
    """
    rows, columns = kernel.new_ones(kernel.shape[:2]), widths.expand(len(kernel), -1)
    return bregman_projection_batch(kernel, rows, columns, max_iter=sweeps, tol=0)["T"]


def pot_learner(values, tol, clock, slots="all", blocks=False):
    """A run of FTRL whose projections are POT's, with the paper's step size. Only the calls of POT are timed.

    Each starts from the last x, and no cell is small enough to slow the processor. With `blocks`, x is held for as
    long as the default policy holds it. The result is the last x.
    """
    instances, rounds, n = values.shape
    cover, step = bool(((values == 0) | values.isinf()).all()), math.sqrt(math.log(n) / rounds)
    timeline = timeline_for(n, slots, values.dtype, values.device)
    wait = torch.cuda.synchronize if values.is_cuda else lambda: None

    def run():
        x, pending, seconds = (timeline.widths / n).repeat(instances, n, 1), 0, 0.0
        for t, row in enumerate(values.unbind(1)):
            pending = pending + subgradient(x, row, cover, timeline)
            if (t + 1) % block_length(t, auto.IN_BLOCKS.block if blocks else 1) == 0:
                kernel = x * (-step * (pending - pending.amin(-1, keepdim=True))).clamp(min=-20).exp()
                kernel, pending = kernel.clamp(min=1e-25), 0
                sweeps, start = fewest_sweeps(kernel, timeline.widths, tol), clock()
                x = pot_project(kernel, timeline.widths, sweeps)
                wait()
                seconds += clock() - start
        return OwnWork(seconds, expand(x, timeline))

    return run


def plain_sinkhorn_sweeps(values, step_size, tol):
    """Mean sweeps a round of warm-started Sinkhorn with no acceleration, for values [rounds, boxes]."""
    n, sweeps = values.shape[-1], 0
    log_x = values.new_full((n, n), -math.log(n))
    for row in values:
        log_x = log_x - step_size * relax_one_box(log_x.exp()[None], row[None], positions_of(log_x)).subgradient[0]
        kernel, rows = log_x.exp().numpy(), 1.0
        weights = kernel.sum(0)
        while True:
            columns = 1 / weights
            sums = kernel @ columns
            error, rows, sweeps = abs(rows * sums - 1).max(), 1 / sums, sweeps + 1
            if error <= tol:
                break
            weights = rows @ kernel
        log_x = log_x + torch.from_numpy(rows).log()[:, None] + torch.from_numpy(columns).log()
    return sweeps / len(values)
