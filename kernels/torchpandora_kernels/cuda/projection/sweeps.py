"""Sinkhorn sweeps for matrices of any size, tile by tile. Twin of `torchpandora.projection.sweeps`."""

import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Marginals, offer
from ..support import kinds
from ..support.entry import kernel
from ..support.known import HUGE, INF
from ..support.launch import Shape, launch

LINES = 32
SHAPES = tuple(Shape((by_column, LINES, 64), 4) for by_column in (False, True))


@kernel
def normalise_kernel(
    logits: kinds.Reals,
    shifts: kinds.Reals,
    goals: kinds.Reals,
    out: kinds.Reals,
    goals_stride: tl.int32,
    count: tl.int32,
    length: tl.int32,
    COLUMNS: tl.constexpr,
    LINES: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    """out = ln goals − logsumexp(logits + shifts) along each of `count` rows or columns, with a running maximum."""
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(count, LINES)
    instance = program // tiles
    lines = program % tiles * LINES + tl.arange(0, LINES)
    top = tl.full([LINES], -HUGE, logits.dtype.element_ty)
    total = tl.zeros([LINES], logits.dtype.element_ty)
    for start in range(0, length, SPAN):
        along = (start + tl.arange(0, SPAN)).to(tl.int64)
        cells = along[None, :] * count + lines[:, None] if COLUMNS else lines[:, None] * length + along[None, :]
        tile = tl.load(
            logits + instance * count * length + cells, (lines[:, None] < count) & (along[None, :] < length), -INF
        )
        tile += tl.load(shifts + instance * length + along, along < length, 0.0)[None, :]
        higher = tl.maximum(top, tl.max(tile, 1))
        total = total * tl.exp(top - higher) + tl.sum(tl.exp(tile - higher[:, None]), 1)
        top = higher
    goal = tl.load(goals + instance * goals_stride + lines, lines < count, 1.0)
    tl.store(out + instance * count + lines, tl.log(goal / tl.maximum(total, 1e-30)) - top, lines < count)


@offer(variant=lambda log_x, *_: (str(log_x.device), log_x.dtype))
def sweep(log_x: Tensor, marginals: Marginals, count: int) -> tuple[Tensor, Tensor]:
    (instances, n, m), log_x = log_x.shape, log_x.contiguous()
    (rows, following), columns = log_x.new_zeros(2, instances, n), log_x.new_empty(instances, m)
    heights, widths = (part.contiguous() for part in marginals)

    def normalise(shifts: Tensor, goals: Tensor, out: Tensor, by_column: bool) -> None:
        sizes = goals.shape[-1] * (goals.ndim > 1), out.shape[1], shifts.shape[1]
        launch(
            normalise_kernel,
            instances * triton.cdiv(out.shape[1], LINES),
            SHAPES[by_column],
            log_x,
            shifts,
            goals,
            out,
            *sizes,
        )

    for _ in range(count):
        rows, following = following, rows
        normalise(rows, widths, columns, True)
        normalise(columns, heights, following, False)
    return log_x + (rows[:, :, None] + columns[:, None, :]), rows - following
