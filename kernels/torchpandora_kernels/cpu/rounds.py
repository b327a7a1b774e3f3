"""Whole stretches of FTRL rounds without returning to Python. Twin of `torchpandora.learners.orders.ftrl`."""

import math

import torch

from ..stretch import Outputs, Quotas, Settings, State
from .one_box import relax_one_box
from .play import play_round
from .projection import anneal, balance
from .quota import relax_quota
from .relaxations import spare_size
from .rounding import cumulative_order, derive, phased_order, poisson_order, poisson_tables
from .rows import INF, copy, fill, transpose
from .runtime import Array, helper, kernel, launch, padded
from .simd import LANES, Pointer, at, bits, fma, hmax, hsum, load, pointer, real, splat, store, vmax
from .workspace import VECTORS, exponentiate, flushed_exp, fold, level_columns, pad, parts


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
    largest = hmax(top)
    pace[1] += real(v, weight * weight * max(hsum(energy), largest * largest / n))
    target = boost * math.sqrt(n * math.log(n) / pace[1])
    if boost > 0 and target < 0.9 * pace[0]:
        fold(work, size, target / pace[0])
        exponentiate(work, size)
        pace[0] = target
    step = pace[0] * weight
    gentle = step * largest <= 10
    for i in range(0, size, LANES):
        added = splat(v, 0)
        for t in range(rows):
            cell = t * size + i
            # Gains fall with position, so the rest of these boxes' cells are unchanged too.
            if not bits(load(gain, cell) > 0):
                break
            logit = fma(load(gain, cell), step, load(logits, cell))
            grown = flushed_exp(v, logit)
            added = fma(grown - load(matrix, cell), u[t], added)
            store(logits, cell, logit)
            store(matrix, cell, grown)
        # Normalising the boxes that gained is half a sweep for free.
        if gentle:
            store(v, i, load(v, i) / fma(added, load(v, i), 1))
    if not gentle:
        fold(work, size, 1.0)
        level_columns(work, size, 0.0)
        exponentiate(work, size)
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
    membership: Array,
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
    phased: Array,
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
        exponentiate(work, size)

        for r in range(rounds):
            here, k = b * rounds + r, 1
            if quota is not None:
                k = quota[b, r, 0]
            copy(row, at(pointer(values), here * n), n)
            key = derive(keys[b], start + r)
            for s in range(max(plans, plays)):
                boxes = at(pointer(order), (here * plans + s) * n) if plans else at(pointer(orders_spare), b * n)
                stops = at(pointer(limits), (here * plans + s) * n) if plans else limits_spare
                # Most searches end early, so the first arrivals are worked out before the rest are needed.
                reach, out = n if plans or n <= 24 else 8, at(pointer(played), 3 * (here * plays + s))
                while True:
                    placed = poisson_order(work, n, size, reach, derive(key, s), tables, spare, boxes, stops)
                    if not plays or play_round(row, boxes, stops, placed, k, spare, out) or reach == n:
                        break
                    reach = min(n, 4 * reach)
            if quota is not None:
                for s in range(phased.shape[2]):
                    phased_order(
                        work,
                        n,
                        size,
                        derive(key, s),
                        spare,
                        at(pointer(phased), (here * phased.shape[2] + s) * n),
                    )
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
                groups = quota.shape[2]
                value, error, rows = relax_quota(
                    work,
                    n,
                    size,
                    row,
                    gain,
                    spare,
                    pointer(membership),
                    at(pointer(quota), here * groups),
                    groups,
                    gap,
                    iterations,
                )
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
    quotas: Quotas,
    keys: torch.Tensor,
    start: int,
    state: State,
    settings: Settings,
    out: Outputs,
) -> None:
    """Play and learn values [instances, rounds, n], each round with its `weight`, from round `start`.

    `keys` [instances] seed the rounding. Rounds can be played here only if the boxes form one part.
    """
    instances, rounds, n = values.shape
    size = padded(n)
    scratch = size * (3 * size + VECTORS + 4) + spare_size(size, quotas.k is not None)
    inputs = values.contiguous(), weight.contiguous(), *quotas, keys
    spare = torch.empty(instances, n, dtype=torch.int32)
    work = rounds * (size * size + 500) * (2 if quotas.k is None else 20)
    launch(_rounds, instances, work, scratch, *inputs, start, *state, *settings, *out, spare)
