"""Whole stretches of FTRL rounds without returning to Python. Twin of `torchpandora.learners.ftrl`."""

import math

import torch

from ..stretch import Outputs, Settings, State
from .play import play_round
from .projection import VECTORS, anneal, balance, exponentiate, fold, level_columns, pad, parts
from .relaxations import relax_one_box, relax_quota, spare_size
from .rounding import cumulative_order, derive, poisson_order, poisson_tables
from .rows import INF, copy, fill, transpose
from .runtime import Array, helper, kernel, launch, padded
from .simd import LANES, Pointer, at, fma, hmax, hsum, load, pointer, real, splat, store, vmax


@helper
def _update(
    work: Pointer,
    n: int,
    size: int,
    gain: Pointer,
    rows: int,
    weight: float,
    pace: Pointer,
    boost: float,
    tol: float,
    budget: int,
) -> tuple[float, int]:
    """Add step * weight * gain to the logits and project: (residual, sweeps)."""
    logits, matrix, u, v = parts(work, size)
    energy, top = splat(v, 0), splat(v, 0)
    for t in range(rows):
        row = splat(v, 0)
        for i in range(0, size, LANES):
            cell = load(gain, t * size + i)
            row, top = fma(load(matrix, t * size + i) * load(v, i), cell * cell, row), vmax(top, cell)
        energy = fma(row, u[t], energy)
    largest, stale = hmax(top), rows
    pace[1] += real(v, weight * weight * max(hsum(energy), largest * largest / n))
    target = boost * math.sqrt(n * math.log(n) / pace[1])
    if boost > 0 and target < 0.9 * pace[0]:
        fold(work, size, target / pace[0])
        pace[0], stale = target, size
    step = pace[0] * weight
    for cell in range(0, rows * size, LANES):
        store(logits, cell, fma(load(gain, cell), step, load(logits, cell)))
    if step * largest > 10:
        fold(work, size, 1.0)
        level_columns(work, size, 0.0)
        stale = size
    exponentiate(work, size, stale)
    residual, sweeps = balance(work, size, tol, min(budget, 200 + 4 * n))
    if not residual <= tol:
        residual, more = anneal(work, size, tol, budget)
        sweeps += more
    return residual, sweeps


@kernel
def _rounds(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    weight: Array,
    quota: Array,
    keys: Array,
    start: int,
    logits: Array,
    scalings: Array,
    pace: Array,
    boost: float,
    tol: float,
    sweeps: int,
    gap: float,
    iterations: int,
    report: Array,
    played: Array,
    order: Array,
    limits: Array,
    cumulative: Array,
    x: Array,
    orders_spare: Array,
) -> None:
    _, rounds, n = values.shape
    size, work = -(-n // LANES) * LANES, pointer(scratch)
    _, matrix, u, v = parts(work, size)
    row = at(work, size * (2 * size + VECTORS))
    tables, limits_spare, gain = at(row, size), at(row, 3 * size), at(row, 4 * size)
    spare = at(gain, size * size)
    poisson_tables(tables, size)
    fill(row, size, INF)
    plans, plays = order.shape[2], played.shape[2]

    for b in range(first, last):
        pad(work, n, size)
        fill(u, 2 * size, 1.0)
        stored, scales = at(pointer(logits), b * n * n), at(pointer(scalings), 2 * b * n)
        transpose(work, size, stored, n, n)
        copy(u, scales, n)
        copy(v, at(scales, n), n)
        exponentiate(work, size, size)

        for r in range(rounds):
            here, k = b * rounds + r, 1
            if quota is not None:
                k = quota[b, r]
            copy(row, at(pointer(values), here * n), n)
            key = derive(keys[b], start + r)
            for s in range(max(plans, plays)):
                boxes = at(pointer(order), (here * plans + s) * n) if plans else at(pointer(orders_spare), b * n)
                stops = at(pointer(limits), (here * plans + s) * n) if plans else limits_spare
                poisson_order(work, n, size, derive(key, s), tables, spare, boxes, stops)
                if plays:
                    play_round(row, boxes, stops, n, k, spare, at(pointer(played), 3 * (here * plays + s)))
            if cumulative.size:
                cumulative_order(work, n, size, spare, at(pointer(cumulative), here * n))
            if x.size:
                for i in range(n):
                    target = at(pointer(x), (here * n + i) * n)
                    for t in range(n):
                        target[t] = matrix[t * size + i] * u[t] * v[i]

            if quota is None:
                value, error, rows = relax_one_box(work, n, size, row, gain, spare)
            else:
                value, error, rows = relax_quota(work, n, size, row, gain, spare, k, gap, iterations)
            residual, used = 0.0, 0
            if rows and weight[b, r] > 0:
                residual, used = _update(
                    work, n, size, gain, rows, weight[b, r], at(pointer(pace), 2 * b), boost, tol, sweeps
                )
            out = at(pointer(report), 4 * here)
            out[0], out[1], out[2], out[3] = value, error, used, residual

        transpose(stored, n, work, size, n)
        copy(scales, u, n)
        copy(at(scales, n), v, n)


def run_rounds(
    values: torch.Tensor,
    weight: torch.Tensor,
    quota: torch.Tensor | None,
    keys: torch.Tensor,
    start: int,
    state: State,
    settings: Settings,
    out: Outputs,
) -> None:
    """Play and learn values [instances, rounds, n], each round with its `weight`, from round `start`.

    `quota` [instances, rounds] is k, or None for one box. `keys` [instances] seed the rounding.
    """
    instances, rounds, n = values.shape
    size = padded(n)
    scratch = size * (3 * size + VECTORS + 4) + spare_size(size, quota is not None)
    inputs = values.contiguous(), weight.contiguous(), None if quota is None else quota.contiguous(), keys
    spare = torch.empty(instances, n, dtype=torch.int32)
    work = rounds * (size * size + 500) * (2 if quota is None else 20)
    launch(_rounds, instances, work, scratch, *inputs, start, *state, *settings, *out, spare)
