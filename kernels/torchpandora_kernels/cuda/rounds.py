"""Whole stretches of one-box rounds in one launch, one instance to a program, with the matrix on chip.

Twin of `torchpandora.learners.orders.ftrl`. Counts and switches are run-time arguments, so the kernel is
specialised only by the block size and the type.
"""

from typing import Any

import torch
import triton
import triton.language as tl

from ..stretch import Outputs, Quotas, Settings, State
from .launch import block_for, on_device, options_for, pad_logits
from .projection import anneal, balance, cells, flushed_exp
from .rounding import arrival_times, derive, integrated_rate, store_cumulative


@triton.jit
def _level(x: tl.tensor, excess: tl.tensor, n: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """The least λ at which the cells with t + excess_i <= λ hold mass 1: first its unit band, then the cell."""
    delay = tl.ceil(excess).to(tl.int32)
    bands = tl.arange(0, BLOCK)[None, :] + delay[:, None]
    whole = 1.0 - tl.full([], 1e-5 if x.dtype == tl.float32 else 1e-9, x.dtype)
    low = tl.zeros([], tl.int32)
    high = low + n - 1
    while low < high:
        middle = (low + high) // 2
        enough = tl.sum(tl.sum(tl.where(bands <= middle, x, 0.0), 1), 0) >= whole
        low, high = tl.where(enough, low, middle + 1), tl.where(enough, middle, high)
    below = tl.sum(tl.sum(tl.where(bands < low, x, 0.0), 1), 0)
    mass = tl.sum(tl.where(bands == low, x, 0.0), 1)
    offset = excess - delay.to(x.dtype)
    held = below + tl.sum(tl.where(offset[None, :] <= offset[:, None], mass[None, :], 0.0), 1)
    return (low + 1).to(x.dtype) + tl.min(tl.where(held >= whole, offset, 0.0), 0)


@triton.jit
def _play(
    x: tl.tensor,
    row: tl.tensor,
    key: tl.tensor,
    n: tl.tensor,
    plays: tl.tensor,
    plans: tl.tensor,
    played: tl.tensor,
    order: tl.tensor,
    limits: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Poisson rounding and the balanced stop, for each sample of one round."""
    index = tl.arange(0, BLOCK)
    rate = integrated_rate(x, BLOCK)
    sample = tl.zeros([], tl.int64)
    while sample < tl.maximum(plays, plans):
        time = arrival_times(x, rate, derive(key, sample), n, BLOCK)
        tied = (time[None, :] == time[:, None]) & (index[None, :] <= index[:, None])
        so_far = (time[None, :] < time[:, None]) | tied
        steps = tl.sum(so_far.to(tl.int32), 1)
        limit = tl.min(tl.where(so_far, float("inf"), time[None, :]), 1) - 1.0
        if plans > 0:
            tl.store(order + sample * n + steps - 1, index, index < n)
            tl.store(limits + sample * n + steps - 1, limit, index < n)
        if plays > 0:
            price = tl.min(tl.where(so_far, row[None, :], float("inf")), 1)
            opened = tl.min(tl.where((price <= limit) & (price < float("inf")), steps, n), 0)
            total = steps.to(x.dtype) + price
            tl.store(played + 3 * sample, tl.min(tl.where(steps == opened, total, float("inf")), 0))
            tl.store(played + 3 * sample + 1, opened.to(x.dtype))
            tl.store(played + 3 * sample + 2, tl.min(total, 0))
        sample += 1


@triton.jit(do_not_specialize=["start", "rounds", "n", "plays", "plans", "by_mass", "keep_x", "budget"])
def rounds_kernel(
    values: tl.tensor,
    weights: tl.tensor,
    keys: tl.tensor,
    state: tl.tensor,
    pace: tl.tensor,
    report: tl.tensor,
    played: tl.tensor,
    order: tl.tensor,
    limits: tl.tensor,
    cumulative: tl.tensor,
    path: tl.tensor,
    start: tl.int64,
    rounds: tl.tensor,
    n: tl.tensor,
    plays: tl.tensor,
    plans: tl.tensor,
    by_mass: tl.tensor,
    keep_x: tl.tensor,
    boost: tl.float64,
    tol: tl.tensor,
    budget: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    instance, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    logits = tl.load(state + cells(instance, BLOCK))
    step, energy = tl.load(pace + 2 * instance), tl.load(pace + 2 * instance + 1)
    key, size = tl.load(keys + instance).to(tl.uint64), n.to(logits.dtype)
    boost = tl.full([], boost, logits.dtype)

    r = tl.zeros([], tl.int64)
    while r < rounds:
        here = instance * rounds + r
        row, x = tl.load(values + here * n + index, index < n, float("inf")), flushed_exp(logits)
        if plays + plans > 0:
            ends = played + 3 * here * plays, order + here * plans * n, limits + here * plans * n
            _play(x, row, derive(key, start + r), n, plays, plans, ends[0], ends[1], ends[2], BLOCK)
        if by_mass > 0:
            store_cumulative(x, cumulative + here * n, n, BLOCK)
        if keep_x > 0:
            tl.store(path + cells(here, BLOCK), x)

        value, weight = tl.min(row, 0), tl.load(weights + here)
        residual, sweeps = tl.zeros([], logits.dtype), tl.zeros([], tl.int32)
        if value < float("inf"):
            excess = tl.minimum(row - value, size)
            level = _level(x, excess, n, BLOCK)
            gain = tl.maximum((level - excess)[:, None] - (index + 1).to(x.dtype)[None, :], 0.0)
            value += level - tl.sum(tl.sum(x * gain, 1), 0)
            if (weight > 0) & (level > 1):
                energy += (
                    weight
                    * weight
                    * tl.maximum(tl.sum(tl.sum(x * gain * gain, 1), 0), (level - 1) * (level - 1) / size)
                )
                target = boost * tl.sqrt(size * tl.log(size) / energy)
                following = tl.where((target > 0) & (target < 0.9 * step), target, step)
                logits = logits * (following / step) + (following * weight) * gain
                step = following
                logits, residual, sweeps = balance(logits, tol, tl.minimum(budget, 200 + 4 * n), BLOCK)
                if residual > tol:
                    logits, residual, more = anneal(logits, tol, budget, BLOCK)
                    sweeps += more
        tl.store(report + 4 * here, value)
        tl.store(report + 4 * here + 1, 0.0)
        tl.store(report + 4 * here + 2, sweeps.to(x.dtype))
        tl.store(report + 4 * here + 3, residual)
        r += 1

    tl.store(state + cells(instance, BLOCK), logits)
    tl.store(pace + 2 * instance, step)
    tl.store(pace + 2 * instance + 1, energy)


def run_rounds(
    values: torch.Tensor,
    weight: torch.Tensor,
    quotas: Quotas,
    keys: torch.Tensor,
    start: int,
    state: State,
    settings: Settings,
    out: Outputs,
) -> None:
    """As the CPU's `run_rounds`, for one box and n <= 128."""
    instances, rounds, n = values.shape
    block = block_for(n)
    switches = (
        out.played.shape[2],
        out.order.shape[2],
        int(out.cumulative.numel() > 0),
        int(out.x.numel() > 0),
    )
    shifts = state.scalings.log()
    logits = pad_logits(state.logits.mT + shifts[:, 0, :, None] + shifts[:, 1, None, :])
    path = values.new_empty(instances, rounds, block * switches[-1], block)
    tensors = values.contiguous(), weight.contiguous(), keys, logits, state.pace, *out[:-2], path
    with on_device(values):
        rounds_kernel[(instances,)](
            *tensors,
            start,
            rounds,
            n,
            *switches,
            settings.boost,
            settings.tol,
            settings.sweeps,
            block,
            **options_for(block),
        )
    state.logits.copy_(logits[:, :n, :n].mT)
    state.scalings.fill_(1)
    if out.x.numel():
        out.x.copy_(path[..., :n, :n].mT)
