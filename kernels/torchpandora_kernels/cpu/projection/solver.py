"""Accelerated Sinkhorn projection. Twin of `torchpandora.projection.solver`."""

from torch import Tensor, int64

from ...arguments import Marginals, offer
from ...constants import DEPTH, DRIFT, ROUGH, TINY, warm_sweeps
from ..support.compiler import helper, kernel
from ..support.rows import INF, copy, fill
from ..support.runtime import Array, launch, padded
from ..support.simd import (
    LANES,
    at,
    hmax,
    hmin,
    load,
    pointer,
    splat,
    store,
    store_within,
    vabs,
    vmax,
    vmin,
    where,
    width,
)
from .acceleration import anderson_step, newton_step
from .wide import balance_wide, is_wide
from .workspace import (
    Work,
    add_block,
    aim,
    block_dots,
    exponentiate,
    fold,
    lay_out,
    level_columns,
    level_rows,
    reset_scalings,
    work_size,
)

_ANDERSON_SWEEPS, _WIDE_SWEEPS = 14, 60


@helper
def sweep(work: Work) -> None:
    """u = heights / (K v), and K'u into the vector after v. Each block of rows is used twice while it is in cache."""
    sums = at(work.v, work.size)
    fill(sums, work.size, 0.0)
    # The second use runs one block behind the first, which hides the division's latency.
    for t in range(0, work.slots + LANES, LANES):
        if t < work.slots:
            heights = load(work.heights, t)
            store(work.u, t, where(heights > 0, heights / vmax(block_dots(work, t, 0, work.size, work.v), TINY), 1))
        if t:
            add_block(work, t - LANES, 0, work.size, sums, at(work.u, t - LANES))


@helper
def balance(work: Work, tol: float, budget: int) -> tuple[float, int]:
    """Rescale from the present v until columns have their sums and rows are within `tol`: (residual, sweeps)."""
    v, size = work.v, work.size
    sums, zero, one = at(v, size), splat(v, 0), splat(v, 1)
    # The closing column step moves a row sum by at most error / (1 - error); the rest is room for rounding.
    goal = tol / (1 + tol) - min(0.5 * tol, 4e-7 if width(v) == 32 else 1e-15)
    sweeps, previous, known, newton = 0, INF, 0, False
    if is_wide(work):
        error, sweeps = balance_wide(work, goal, min(budget, _WIDE_SWEEPS))
        if error <= goal or sweeps >= budget:
            return error, sweeps
    while True:
        sweep(work)
        worst, high, low = zero, one, one
        for i in range(0, size, LANES):
            per_goal, b = load(work.per_goal, i), load(v, i)
            column = where(per_goal > 0, load(sums, i) * (b * per_goal), 1)
            store(sums, i, column)
            worst, high, low = vmax(worst, vabs(column - 1)), vmax(high, b), vmin(low, b)
        for t in range(0, work.slots, LANES):
            high, low = vmax(high, load(work.u, t)), vmin(low, load(work.u, t))
        error, sweeps = hmax(worst), sweeps + 1
        if sweeps < budget and hmax(vmax(high, 1 / low)) > DRIFT:
            fold(work, 1.0)
            exponentiate(work)
            sweeps += 1
            continue
        done = error <= goal or sweeps >= budget
        # Anderson's steps are the cheapest, and settle most warm starts. Newton's do not stall.
        if not done and error < 0.6 and sweeps <= _ANDERSON_SWEEPS:
            known = known if error < 2 * previous else 0
            anderson_step(v, size, known)
            known += 1
        elif not done and error < 0.9 and sweeps > _ANDERSON_SWEEPS and (error < previous or not newton):
            sweeps, newton = sweeps + newton_step(work, error, tol), True
        else:
            for i in range(0, size, LANES):
                store(v, i, load(v, i) / vmax(load(sums, i), TINY))
            if done:
                return error / max(1 - error, 0.5), sweeps
            known, newton = 0, False
        previous = error


@helper
def anneal(work: Work, tol: float, budget: int) -> tuple[float, int]:
    """Project from cold. Logits of wide range are solved flattened first, then four times sharper a stage."""
    reset_scalings(work)
    level_rows(work)
    low = splat(work.v, 0)
    for cell in range(0, work.slots * work.size, LANES):
        logit = load(work.logits, cell)
        low = vmin(low, where(logit > -INF, logit, 0))
    depth, scale, sweeps = -hmin(low), 1.0, 0
    while depth * scale > DEPTH:
        scale *= 0.25
    if scale < 1:
        fold(work, scale)
    while True:
        # Within this depth no column can vanish from K, and levelling would only spoil a good start.
        if depth > 12:
            level_columns(work, False)
        exponentiate(work)
        residual, used = balance(work, tol if scale >= 1 else max(tol, ROUGH), budget - sweeps)
        sweeps += used
        if scale >= 1:
            return residual, sweeps
        fold(work, 4.0)
        level_rows(work)
        scale *= 4


@kernel
def _project(
    first: int,
    last: int,
    scratch: Array,
    logits: Array,
    sums: Marginals,
    tol: float,
    budget: int,
    warm: int,
    out: Array,
) -> None:
    """With `warm` sweeps to try before it starts from cold, it writes ln x in place of x."""
    _, slots, n = logits.shape
    work, (x, residual, sweeps) = lay_out(pointer(scratch), slots, n), out
    for b in range(first, last):
        own, error, used = min(b, len(sums.rows) - 1), INF, 0
        aim(work, at(pointer(sums.rows), own * slots), at(pointer(sums.columns), own * n))
        for t in range(slots):
            copy(at(work.logits, t * work.size), at(pointer(logits), (b * slots + t) * n), n)
        if warm:
            exponentiate(work)
            error, used = balance(work, tol, warm)
        if not error <= tol:
            error, more = anneal(work, tol, budget)
            used += more
        residual[b], sweeps[b] = error, used
        if warm:
            fold(work, 1.0)
        for t in range(slots):
            target = at(pointer(x), (b * slots + t) * n)
            for i in range(0, n, LANES):
                cells = load(work.logits if warm else work.matrix, t * work.size + i)
                store_within(target, i, n, cells * work.u[t] * load(work.v, i))


def _launch(logits: Tensor, marginals: Marginals, tol: float, budget: int, warm: int) -> tuple[Tensor, Tensor, Tensor]:
    instances, slots, n = logits.shape
    if slots > 2 * n:  # the long side goes along the lanes
        x, residual, sweeps = _launch(logits.mT, Marginals(*marginals[::-1]), tol, budget, warm)
        return x.mT, residual, sweeps
    out = logits.new_empty(logits.shape), logits.new_empty(instances), logits.new_empty(instances, dtype=int64)
    sums = Marginals(*(part.reshape(-1, part.shape[-1]).contiguous() for part in marginals))
    inputs = logits.contiguous(), sums, tol, budget, warm
    launch(_project, instances, 2 * slots * padded(n), work_size(slots, n), *inputs, out)
    return out


@offer()
def project(logits: Tensor, marginals: Marginals, tol: float, budget: int, _: object) -> tuple[Tensor, Tensor, Tensor]:
    return _launch(logits, marginals, tol, budget, 0)


@offer()
def project_near(
    logits: Tensor, marginals: Marginals, tol: float, budget: int, _: object
) -> tuple[Tensor, Tensor, Tensor]:
    return _launch(logits, marginals, tol, budget, min(budget, warm_sweeps(max(logits.shape[1:]))))
