"""Twin of `torchpandora.offline.upper.local_search`. A thread walks one round of a block, as in the CPU kernel."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import offer
from ...constants import BLOCK_ROUNDS as _LENGTH
from ...hindsight import Columns, Descent, Scenarios, by_column, shelf_layout
from ..support import kinds
from ..support.entry import kernel
from ..support.known import BLOCK_ROUNDS, HELPS32, HELPS64, INF
from ..support.launch import ROW, Shape, fits_a_row, launch

SHAPES = tuple(Shape((many,), _LENGTH // 32) for many in (False, True))
_PLACES = tl.constexpr(8)  # that are summed at once, one to a warp
_STEPS = tl.constexpr(4)  # between two checks of whether every walk has ended
_ROW = tl.constexpr(ROW)
_SCORERS = 8  # the programs that share an instance's places


class Rounds(NamedTuple):
    columns: Columns
    varies: tl.int32  # whether each round has charges of its own
    rank: tl.int32
    blocks: tl.int32
    n: tl.int32


@triton.jit
def _charges(charges: tl.tensor, box: tl.tensor, varies: tl.tensor) -> Any:
    return tl.load(charges + tl.where(varies != 0, box * BLOCK_ROUNDS + tl.arange(0, BLOCK_ROUNDS), box))


@triton.jit
def _walk(
    values: tl.tensor,
    charges: tl.tensor,
    varies: tl.tensor,
    floor: tl.tensor,
    unused: tl.tensor,
    parts: tl.tensor,
    firsts: tl.tensor,
    rank: tl.tensor,
    order: tl.tensor,
    place: tl.tensor,
    spare: tl.tensor,
    n: tl.tensor,
    MANY: tl.constexpr,
) -> Any:
    """Write `before` and `after` for each step, and return the last. `values` and `spare` hold a thread's address."""
    before, after, shelf = spare, spare + n * BLOCK_ROUNDS, spare + 2 * n * BLOCK_ROUNDS
    box, cheapest = tl.load(order + place), tl.where(floor < INF, floor, 0.0)
    own, own_charge = tl.load(values + box * BLOCK_ROUNDS), _charges(charges, box, varies)
    paid = tl.zeros_like(own)
    price = paid + INF
    best, rival = tl.where(floor < INF, price, 0.0), 0
    if MANY:
        # A round that selects fewer boxes than the rank starts with that many of value 0.
        for entry in range(rank):
            tl.store(shelf + entry * BLOCK_ROUNDS, tl.where(unused > entry, 0.0, price))
        rival = tl.load(firsts + tl.load(parts + box) + 1) - 1
    j, going = tl.zeros([], tl.int32), n > 0
    while going:
        including = tl.minimum(price, own)
        if MANY:
            price, including = tl.zeros_like(own), tl.zeros_like(own)
            for entry in range(rank):
                kept = tl.load(shelf + entry * BLOCK_ROUNDS)
                price += kept
                including += tl.where(entry == rival, tl.minimum(kept, own), kept)
        best = tl.minimum(best, paid + tl.maximum(price - cheapest, 0.0))
        tl.store(before + j * BLOCK_ROUNDS, best)
        tl.store(after + j * BLOCK_ROUNDS, paid + own_charge + tl.maximum(including - cheapest, 0.0))
        going = j < n - 1
        if going & (j % _STEPS == _STEPS - 1):
            going = tl.max((paid < best).to(tl.int32), 0) > 0
        if going:
            other = tl.load(order + j + (j >= place).to(tl.int32))
            paid += _charges(charges, other, varies)
            value = tl.load(values + other * BLOCK_ROUNDS)
            if MANY:
                part = tl.load(parts + other)
                for entry in range(tl.load(firsts + tl.maximum(part, 0)), tl.load(firsts + part + 1)):
                    kept = tl.load(shelf + entry * BLOCK_ROUNDS)
                    tl.store(shelf + entry * BLOCK_ROUNDS, tl.minimum(kept, value))
                    value = tl.maximum(kept, value)
            else:
                price = tl.minimum(price, value)
            j += 1
    return j


@triton.jit
def _score(
    rounds: Rounds,
    instance: tl.tensor,
    order: tl.tensor,
    place: tl.tensor,
    spare: tl.tensor,
    out: tl.tensor,
    MANY: tl.constexpr,
) -> None:
    """Add the costs of the box at `place` to `out`. See `insertion_costs`."""
    values, charges, cheapest, unused, parts, firsts = rounds.columns
    varies, rank, blocks, n = rounds.varies, rounds.rank, rounds.blocks, rounds.n
    lane, some = tl.arange(0, BLOCK_ROUNDS), tl.arange(0, _PLACES)
    before, after = spare + lane, spare + n * BLOCK_ROUNDS + lane
    for block in range(blocks):
        here = (instance * blocks + block) * BLOCK_ROUNDS
        floor, fewer = tl.load(cheapest + here + lane), tl.load(unused + here + lane)
        table, costs = values + here * n + lane, charges + here * n * varies
        depth = _walk(table, costs, varies, floor, fewer, parts, firsts, rank, order, place, before, n, MANY)
        later = tl.load(after + depth * BLOCK_ROUNDS)
        last = tl.minimum(tl.load(before + depth * BLOCK_ROUNDS), later)
        for back in range(depth):
            row = (depth - 1 - back) * BLOCK_ROUNDS
            later = tl.minimum(later, tl.load(after + row))
            tl.store(before + row, tl.minimum(tl.load(before + row), later) - last)
        tl.store(before + depth * BLOCK_ROUNDS, last)
        tl.debug_barrier()
        for start in range(0, depth + 1, _PLACES):
            p = start + some
            sums = tl.sum(tl.load(spare + p[:, None] * BLOCK_ROUNDS + lane[None, :], p[:, None] <= depth, 0.0), 1)
            entry = out + tl.where(p == depth, n, p)
            tl.store(entry, tl.load(entry, p <= depth) + sums.to(tl.float64), p <= depth)
        tl.debug_barrier()


@kernel
def score_kernel(
    rounds: Rounds,
    scratch: kinds.Scratch,
    orders: kinds.Ints,
    places: kinds.Ints,
    costs: kinds.Doubles,
    count: tl.int32,
    scorers: tl.int32,
    MANY: tl.constexpr,
) -> None:
    program, n, rank = tl.program_id(0).to(tl.int64), rounds.n, rounds.rank
    instance, spare = program // scorers, scratch + program * (2 * n + rank) * BLOCK_ROUNDS
    for index in range(tl.program_id(0) % scorers, count, scorers):
        task = instance * count + index
        _score(rounds, instance, orders + instance * n, tl.load(places + task), spare, costs + task * (n + 1), MANY)


@kernel
def improve_kernel(
    rounds: Rounds,
    scratch: kinds.Scratch,
    state: Descent,
    costs: kinds.Doubles,
    tries: tl.int32,
    MANY: tl.constexpr,
) -> None:
    instance, index = tl.program_id(0).to(tl.int64), tl.arange(0, _ROW)
    n, rank, reach = rounds.n, rounds.rank, state.reach
    order, out = state.order + instance * n, costs + instance * (n + 1)
    spare = scratch + instance * (2 * n + rank) * BLOCK_ROUNDS
    place, settled = tl.load(state.place + instance), tl.load(state.settled + instance)
    helps = tl.full([], HELPS32 if scratch.dtype.element_ty == tl.float32 else HELPS64, tl.float64)
    while (tries > 0) & (settled < reach):
        tl.store(out + index, 0.0, index < n)
        tl.store(out + n, 0.0)
        tl.debug_barrier()
        _score(rounds, instance, order, place, spare, out, MANY)
        paid, present = tl.load(out + index, index < n, INF), tl.load(out + place)
        least = tl.min(paid, 0)
        settled += 1
        if present - least > helps * (present + tl.load(out + n)):
            target = tl.min(tl.where(paid == least, index, n), 0)
            others = index - (index > target).to(tl.int32)
            moved = tl.load(
                order + tl.where(index == target, place, others + (others >= place).to(tl.int32)), index < n
            )
            tl.debug_barrier()
            tl.store(order + index, moved, index < n)
            settled *= 0
        place, tries = (place + 1) % reach, tries - 1
        tl.debug_barrier()
    tl.debug_barrier()
    tl.store(state.place + instance, place)
    tl.store(state.settled + instance, settled)


def _columns(scenarios: Scenarios) -> Columns:
    if scenarios.columns is None:
        stretch = scenarios.stretch
        values, charges = stretch.values, stretch.costs
        scenarios.columns = Columns(
            by_column(values, math.inf),
            by_column(charges, 0) if charges.ndim > 1 else charges.contiguous().view(1, 1, -1, 1),
            by_column(stretch.survey.cheapest[..., None], math.inf),
            by_column(stretch.quotas.rank - stretch.needs[..., None], 0, values.dtype),
            *shelf_layout(stretch),
        )
    return scenarios.columns


def _shape(scenarios: Scenarios) -> Shape:
    return SHAPES[not scenarios.stretch.quotas.one_box]


def _inputs(scenarios: Scenarios, programs: int) -> tuple[Any, ...]:
    """The arguments that both kernels start with."""
    columns, rank = _columns(scenarios), scenarios.stretch.quotas.rank
    _, blocks, n, _ = columns.values.shape
    scratch = columns.values.new_empty(programs, 2 * n + rank, _LENGTH)
    return Rounds(columns, columns.charges.shape[3] > 1, rank, blocks, n), scratch


def _accepts(scenarios: Scenarios, *_: object) -> bool:
    return fits_a_row(scenarios.stretch)


def _variant(scenarios: Scenarios, *_: object) -> Hashable:
    return str(scenarios.guide.device), scenarios.stretch.values.dtype, _shape(scenarios).sizes


@offer(_accepts, _variant)
def insertion_costs(scenarios: Scenarios, order: Tensor, places: Tensor, costs: Tensor) -> Tensor:
    instances, count = places.shape
    scorers = min(count, _SCORERS)
    inputs = *_inputs(scenarios, instances * scorers), order, places.contiguous(), costs, count, scorers
    launch(score_kernel, instances * scorers, _shape(scenarios), *inputs)
    return costs


@offer(_accepts, _variant)
def improve_order(scenarios: Scenarios, state: Descent, tries: int) -> Descent:
    instances, n = state.order.shape
    costs = state.order.new_empty(instances, n + 1, dtype=torch.float64)
    launch(improve_kernel, instances, _shape(scenarios), *_inputs(scenarios, instances), state, costs, tries)
    return state
