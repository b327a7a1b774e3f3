"""The relaxations of many rounds at one x, for k from each part. Twin of `torchpandora.relaxations.dispatch`."""

from collections.abc import Hashable

import triton.language as tl
from torch import Tensor

from ...arguments import Stretch, offer
from ..problem.constraints import basis
from ..problem.inputs import Shown, in_round
from ..projection.solver import cells
from ..support import kinds
from ..support.entry import kernel
from ..support.known import INF
from ..support.launch import fits_on_chip, launch, matrix_shape
from .losses import relax_quota


@kernel
def relax_kernel(
    shown: Shown,
    times: kinds.Reals,
    scratch: kinds.Scratch,
    bounds: kinds.Reals,
    far: tl.float64,
    gap: tl.float64,
    budget: tl.int32,
    slots: tl.int32,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    """An instance's scratch holds five matrices. The first two come filled: x, and 0 for the subgradient."""
    rounds, n, quotas = shown.rounds, shown.n, shown.quotas
    real: tl.constexpr = times.dtype.element_ty
    size: tl.constexpr = BOXES * SLOTS
    instance, box, grid = tl.program_id(0).to(tl.int64), tl.arange(0, BOXES), cells(BOXES, SLOTS, scratch)
    x = scratch + instance * 5 * size
    total, mass, gain, cuts = x + size, x + 2 * size, x + 3 * size, x + 4 * size
    tl.store(mass + grid, tl.cumsum(tl.load(x + grid), 1))
    for r in tl.range(rounds, disable_licm=True):
        here = instance * rounds + r
        quota = quotas.k + here * quotas.stride
        row, labels = (
            tl.load(in_round(shown.cells, instance, r) + box, box < n, INF),
            tl.load(quotas.parts + box, box < n, -1),
        )
        value, chosen, dearest = basis(row, box, labels, quota, quotas)
        error = tl.zeros([], real)
        if value < INF:
            tl.debug_barrier()
            above, error = relax_quota(
                x, mass, gain, cuts, times, row, chosen, dearest, labels, quota, quotas.groups,
                tl.full([], far, real), tl.full([], gap, real), budget, slots, BOXES, SLOTS,
            )  # fmt: skip
            value += above
            tl.store(
                total + grid,
                tl.load(total + grid) - tl.load(in_round(shown.weight, instance, r)) * tl.load(gain + grid),
            )
        tl.store(bounds + 2 * here, value)
        tl.store(bounds + 2 * here + 1, error)


def _accepts(x: Tensor, stretch: Stretch, *_: object) -> bool:
    return stretch.quotas is not None and not stretch.quotas.one_box and fits_on_chip(*x.shape[1:])


def _variant(x: Tensor, *_: object) -> Hashable:
    return str(x.device), x.dtype, matrix_shape(*x.shape[1:]).sizes


@offer(_accepts, _variant)
def relax_rounds(x: Tensor, stretch: Stretch, gap: float, budget: int) -> tuple[Tensor, Tensor, Tensor]:
    (instances, n, slots), rounds, line = x.shape, stretch.values.shape[1], stretch.timeline
    shape = matrix_shape(n, slots)
    scratch, bounds = x.new_zeros(instances, 5, *shape.sizes), x.new_empty(instances, rounds, 2)
    scratch[:, 0, :n, :slots] = x
    inputs = Shown.of(stretch), line.times
    launch(relax_kernel, instances, shape, *inputs, scratch, bounds, line.edges[-1] + 1, gap, budget, slots)
    return bounds[..., 0], scratch[:, 1, :n, :slots], bounds[..., 1]
