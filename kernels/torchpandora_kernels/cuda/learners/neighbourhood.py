"""Twin of `torchpandora.learners.experts.contextual.neighbourhood`, a tile of pairs to a program."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import offer
from ..support import kinds
from ..support.entry import kernel
from ..support.known import INF
from ..support.launch import Shape, launch, variant_of

SHAPE = Shape((16, 128), 1)  # a thread has 16 rounds and 4 past ones, so that it loads little for each pair


@kernel
def distances_kernel(
    queries: kinds.Reals,
    columns: kinds.Reals,
    usable: kinds.Bytes,
    out: kinds.Reals,
    rounds: tl.int32,
    kept: tl.int32,
    d: tl.int32,
    ROUNDS: tl.constexpr,
    PAST: tl.constexpr,
) -> None:
    """`columns` [instances, d, kept] has the past rounds side by side, so that a warp reads them together."""
    program, wide, tall = tl.program_id(0).to(tl.int64), tl.cdiv(kept, PAST), tl.cdiv(rounds, ROUNDS)
    instance = program // wide // tall
    r = (program // wide % tall * ROUNDS + tl.arange(0, ROUNDS))[:, None]
    past = (program % wide * PAST + tl.arange(0, PAST))[None, :]
    query, column = queries + (instance * rounds + r) * d, columns + instance * d * kept + past
    total = tl.zeros([ROUNDS, PAST], out.dtype.element_ty)
    for _ in range(d):
        total += tl.abs(tl.load(query, r < rounds, 0.0) - tl.load(column, past < kept, 0.0))
        query, column = query + 1, column + kept
    total = tl.where(tl.load(usable + instance * kept + past, past < kept, 0) != 0, total, INF)
    tl.store(out + (instance * rounds + r) * kept + past, total, (r < rounds) & (past < kept))


@offer(variant=lambda queries, *_: variant_of(queries, SHAPE))
def distances(queries: Tensor, past: Tensor, usable: Tensor) -> Tensor:
    (instances, rounds, d), kept = queries.shape, past.shape[1]
    out = queries.new_empty(instances, rounds, kept)
    programs = instances * triton.cdiv(rounds, SHAPE.sizes[0]) * triton.cdiv(kept, SHAPE.sizes[1])
    inputs = queries.contiguous(), past.mT.contiguous(), usable.contiguous().view(torch.int8)
    launch(distances_kernel, programs, SHAPE, *inputs, out, rounds, kept, d)
    return out
