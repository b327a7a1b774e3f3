"""FTRL's update of a workspace: a gain, which is minus a subgradient, goes into the logits, which are projected."""

import math

from numba.extending import register_jitable

from ...arguments import FtrlSettings, FtrlState
from ...constants import DROP, GENTLE, TIME, warm_sweeps
from ..problem.constraints import Rule
from ..projection.solver import anneal, balance
from ..projection.workspace import Times, Work, exponentiate, flushed_exp, fold, level_columns
from ..relaxations.dispatch import gain_at
from ..support.compiler import helper
from ..support.simd import LANES, Pointer, at, bits, fma, hmax, hsum, load, pointer, splat, store, vmax, where

register_jitable(warm_sweeps)


@helper
def add_round(
    rule: Rule, work: Work, times: Times, gain: Pointer, rows: int, step: float
) -> tuple[float, float, float]:
    """Add step × gain / cost to the logits. Returns <x, gain> before that, its energy, and the most that one rose."""
    logits, matrix, u, v, size = work.logits, work.matrix, work.u, work.v, work.size
    clock, saved, energy, top = at(pointer(times.slots), TIME * work.slots), splat(v, 0), splat(v, 0), splat(v, 0)
    for i in range(0, size, LANES):
        first, per_cost = gain_at(rule, gain, clock, size, 0, i), load(work.per_goal, i)
        if not bits(first > 0):
            continue
        top, once, twice, added = vmax(top, first), splat(v, 0), splat(v, 0), splat(v, 0)
        for t in range(rows):
            cell, own = t * size + i, gain_at(rule, gain, clock, size, t, i)
            logit = fma(own, per_cost * step, load(logits, cell))
            grown, held = flushed_exp(v, logit), load(matrix, cell) * u[t]
            once, twice, added = fma(held, own, once), fma(held * own, own, twice), added + fma(grown, u[t], 0 - held)
            store(logits, cell, logit)
            store(matrix, cell, grown)
        share = load(work.share, i)
        saved, energy = fma(once, share, saved), fma(twice, share * per_cost, energy)
        # Normalising the boxes that gained is half a sweep for free.
        store(v, i, where(first * step * per_cost <= GENTLE, load(v, i) / fma(added, share, 1), load(v, i)))
    largest = hmax(top)
    return hsum(saved), max(hsum(energy), largest * largest / times.total), step * largest / times.least


@helper
def hold_round(
    rule: Rule, work: Work, times: Times, gain: Pointer, rows: int, weight: float, pending: Pointer
) -> tuple[float, float]:
    """Add weight × gain / cost to what is `pending`. Returns <x, gain> and its energy."""
    matrix, u, size = work.matrix, work.u, work.size
    clock, saved, energy, top = at(pointer(times.slots), TIME * work.slots), splat(u, 0), splat(u, 0), splat(u, 0)
    for i in range(0, size, LANES):
        first, per_cost = gain_at(rule, gain, clock, size, 0, i), load(work.per_goal, i)
        if not bits(first > 0):
            continue
        top, once, twice = vmax(top, first), splat(u, 0), splat(u, 0)
        for t in range(rows):
            cell, own = t * size + i, gain_at(rule, gain, clock, size, t, i)
            held = load(matrix, cell) * u[t]
            once, twice = fma(held, own, once), fma(held * own, own, twice)
            store(pending, cell, fma(own, per_cost * weight, load(pending, cell)))
        share = load(work.share, i)
        saved, energy = fma(once, share, saved), fma(twice, share * per_cost, energy)
    largest = hmax(top)
    return hsum(saved), max(hsum(energy), largest * largest / times.total)


@helper
def add_block(work: Work, pending: Pointer, step: float) -> float:
    """Move step × what is `pending` into the logits. Returns the largest rise of one, which is in the first slot."""
    logits, matrix, u, v, size = work.logits, work.matrix, work.u, work.v, work.size
    top = splat(v, 0)
    for i in range(0, size, LANES):
        first, added = load(pending, i) * step, splat(v, 0)
        top = vmax(top, first)
        for t in range(work.slots):
            cell = t * size + i
            if not bits(load(pending, cell) > 0):
                break
            logit = fma(load(pending, cell), step, load(logits, cell))
            grown = flushed_exp(v, logit)
            added = fma(grown - load(matrix, cell), u[t], added)
            store(logits, cell, logit)
            store(matrix, cell, grown)
            store(pending, cell, splat(v, 0))
        store(v, i, where(first <= GENTLE, load(v, i) / fma(added, load(work.share, i), 1), load(v, i)))
    return hmax(top)


@helper
def settle(work: Work, settings: FtrlSettings) -> tuple[float, int]:
    """Project from the present scalings, or failing that from cold: (residual, sweeps)."""
    residual, sweeps = balance(work, settings.tol, min(settings.sweeps, warm_sweeps(work.n)))
    if not residual <= settings.tol:
        residual, more = anneal(work, settings.tol, settings.sweeps)
        sweeps += more
    return residual, sweeps


@helper
def reproject(work: Work, state: FtrlState, b: int, rise: float, settings: FtrlSettings) -> tuple[float, int]:
    """Lower instance b's step size if that is due, and project: (residual, sweeps)."""
    target = settings.boost / math.sqrt(state.energy[b])
    # The gain went in at the old step size; a fall of the step shrinks it with the rest.
    scale = target / state.step[b] if 0 < target < DROP * state.step[b] else 1.0
    if scale < 1 or rise > GENTLE:
        state.step[b] *= scale
        fold(work, scale)
        level_columns(work, True)
        exponentiate(work)
    return settle(work, settings)
