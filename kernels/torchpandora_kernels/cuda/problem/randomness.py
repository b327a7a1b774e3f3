"""Twin of `torchpandora.problem.stretch.keys_of_rounds`, a round to a lane."""

import triton
import triton.language as tl
from torch import Tensor

from ...arguments import offer
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import members
from ..support.launch import Shape, launch
from ..support.vectors import derive

SHAPE = Shape((256,), 4)


@kernel
def keys_kernel(
    keys: kinds.Longs,
    purpose: tl.int32,
    start: tl.int64,
    rounds: tl.int32,
    out: kinds.Longs,
    count: tl.int64,
    GROUP: tl.constexpr,
) -> None:
    here = members(GROUP)
    key = derive(derive(tl.load(keys + here // rounds, here < count), purpose), start + here % rounds)
    tl.store(out + here, key.to(tl.int64), here < count)


@offer(variant=lambda keys, *_: str(keys.device))
def keys_of_rounds(keys: Tensor, purpose: int, start: int, rounds: int) -> Tensor:
    out = keys.new_empty(len(keys), rounds)
    numbers = int(purpose), start, rounds
    launch(keys_kernel, triton.cdiv(out.numel(), SHAPE.sizes[0]), SHAPE, keys.contiguous(), *numbers, out, out.numel())
    return out
