"""Sinkhorn sweeps for matrices of any size, tile by tile. Twin of `torchpandora.projection.solver.sweep`."""

import torch
import triton
import triton.language as tl

from .launch import on_device, options_for

LINES, SPAN = 32, 64


@triton.jit(do_not_specialize=["n"])
def normalise_kernel(
    logits: tl.tensor,
    shifts: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    COLUMNS: tl.constexpr,
    LINES: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    """out = −logsumexp(logits + shifts) along each row, or each column, with a running maximum."""
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(n, LINES)
    instance = program // tiles
    lines = program % tiles * LINES + tl.arange(0, LINES)
    top = tl.full([LINES], -1e38, logits.dtype.element_ty)
    total = tl.zeros([LINES], logits.dtype.element_ty)
    start = tl.zeros([], tl.int64)
    while start < n:
        along = start + tl.arange(0, SPAN)
        cells = along[None, :] * n + lines[:, None] if COLUMNS else lines[:, None] * n + along[None, :]
        tile = tl.load(logits + instance * n * n + cells, (lines[:, None] < n) & (along[None, :] < n), float("-inf"))
        tile += tl.load(shifts + instance * n + along, along < n, 0.0)[None, :]
        higher = tl.maximum(top, tl.max(tile, 1))
        total = total * tl.exp(top - higher) + tl.sum(tl.exp(tile - higher[:, None]), 1)
        top = higher
        start += SPAN
    tl.store(out + instance * n + lines, -(top + tl.log(tl.maximum(total, 1e-30))), lines < n)


def sweep(log_x: torch.Tensor, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """`count` sweeps on [N, n, n]: log x with columns normalised last, and the log of its row sums."""
    instances, n, _ = log_x.shape
    log_x = log_x.contiguous()
    rows, columns, following = log_x.new_zeros(3, instances, n)

    def normalise(shifts: torch.Tensor, out: torch.Tensor, by_column: bool) -> None:
        with on_device(log_x):
            normalise_kernel[(instances * triton.cdiv(n, LINES),)](
                log_x, shifts, out, n, by_column, LINES, SPAN, **options_for(SPAN)
            )

    for _ in range(count):
        rows, following = following, rows
        normalise(rows, columns, True)
        normalise(columns, following, False)
    return log_x + (rows[:, :, None] + columns[:, None, :]), rows - following
