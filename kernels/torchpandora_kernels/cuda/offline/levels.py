"""Twin of `torchpandora.offline.lower.levels`. A warp takes a block of rounds, and only the slots that they reach."""

import triton.language as tl
from torch import Tensor

from ...arguments import offer
from ...hindsight import Demands, Levels, LevelStep
from ..support import kinds
from ..support.entry import kernel
from ..support.known import BLOCK_ROUNDS, INF, LEVEL_RANGE
from ..support.launch import Shape, launch

SHAPE = Shape((), 1)
_SLOTS = tl.constexpr(64)


@kernel
def move_kernel(
    demands: Demands,
    levels: Levels,
    x: kinds.Reals,
    step: LevelStep,
    blocks: tl.int32,
    groups: tl.int32,
    n: tl.int32,
    slots: tl.int32,
) -> None:
    """A program moves the levels of one part in one block."""
    values, quotas, _weight, parts, times = demands
    latest, mean = levels
    program, lane = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK_ROUNDS)
    block, part, own = program // groups, program % groups, program * BLOCK_ROUNDS + lane
    level = tl.load(latest + own)
    mass = tl.zeros_like(level)
    for box in range(n):
        if tl.load(parts + box) == part:
            room = level - tl.load(values + (block * n + box) * BLOCK_ROUNDS + lane)
            most, s, time = tl.max(room, 0), 0, tl.load(times)
            while time < most:
                mass += tl.where(room > time, tl.load(x + (block // blocks * n + box) * slots + s), 0.0)
                s += 1
                time = tl.load(times + s, s < slots, INF)
    reach = tl.full([], LEVEL_RANGE, level.dtype)
    filled = tl.minimum(tl.maximum(mass / tl.load(quotas + own), 1 / reach), reach)
    level *= tl.exp(-tl.log(filled) * tl.full([], step.rate, level.dtype))
    earlier = tl.load(mean + own)
    tl.store(latest + own, level)
    tl.store(mean + own, earlier + (level - earlier) * tl.full([], step.share, level.dtype))


@kernel
def gains_kernel(
    demands: Demands,
    latest: kinds.Reals,
    gains: kinds.Doubles,
    blocks: tl.int32,
    groups: tl.int32,
    n: tl.int32,
    slots: tl.int32,
) -> None:
    """A program sums the gains of one box of one instance."""
    values, _quotas, weight, parts, times = demands
    program, lane, slot = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK_ROUNDS), tl.arange(0, _SLOTS)
    instance, box = program // n, program % n
    part, total = tl.load(parts + box), tl.load(gains + program * slots + slot, slot < slots, 0.0)
    for number in range(blocks):
        block = instance * blocks + number
        level = tl.load(latest + (block * groups + part) * BLOCK_ROUNDS + lane)
        room = level - tl.load(values + (block * n + box) * BLOCK_ROUNDS + lane)
        shares = tl.load(weight + block * BLOCK_ROUNDS + lane)
        most, s, time = tl.max(room, 0), 0, tl.load(times)
        while time < most:
            total += tl.where(slot == s, tl.sum(tl.maximum(room - time, 0.0) * shares, 0).to(tl.float64), 0.0)
            s += 1
            time = tl.load(times + s, s < slots, INF)
    tl.store(gains + program * slots + slot, total, slot < slots)


@offer(lambda demands, *_: len(demands.times) <= _SLOTS.value, lambda _, levels, x, *rest: (str(x.device), x.dtype))
def step_levels(demands: Demands, levels: Levels, x: Tensor, step: LevelStep, gains: Tensor) -> Tensor:
    instances, n, slots = x.shape
    _, blocks, groups, _ = demands.quotas.shape
    sizes = blocks, groups, n, slots
    if step.rate > 0:
        launch(move_kernel, instances * blocks * groups, SHAPE, demands, levels, x.contiguous(), step, *sizes)
    launch(gains_kernel, instances * n, SHAPE, demands, levels.latest, gains, *sizes)
    return gains
