"""The simulator itself: it computes what torch does, and it finds the faults that it is there to find."""

import pytest
import torch

triton = pytest.importorskip("triton")
tl = triton.language


@triton.jit
def assorted(source, out, SIZE: tl.constexpr):
    index = tl.arange(0, SIZE)
    tile = tl.load(source + index[:, None] * SIZE + index[None, :])
    tl.store(out + index, tl.sum(tl.exp(tl.trans(tile)) * tl.cumsum(tile, 1, reverse=True), 1))
    tl.store(out + SIZE + index, tl.argmax(tile, 0).to(tile.dtype) + tl.log(tl.min(tile, 1)))


@pytest.mark.parametrize(("dtype", "warps"), [(torch.float32, 1), (torch.float64, 4)])
def test_it_agrees_with_torch(simulator, dtype, warps):
    tile, out = (
        torch.rand(32, 32, dtype=dtype, generator=torch.Generator().manual_seed(0)),
        torch.empty(2, 32, dtype=dtype),
    )
    assorted[(1,)](tile, out, 32, num_warps=warps)
    expected = (tile.T.exp() * tile.flip(1).cumsum(1).flip(1)).sum(1), tile.argmax(0) + tile.amin(1).log()
    torch.testing.assert_close(out, torch.stack(expected))


def test_it_finds_an_access_outside_a_tensor(simulator):
    with pytest.raises(RuntimeError, match="outside its tensors, at test_simulator.py"):
        every[(1,)](torch.zeros(32), torch.zeros(31), 1, num_warps=1)


@triton.jit
def pass_on(
    source, spare, out, SIZE: tl.constexpr, APART: tl.constexpr, BARRIER: tl.constexpr, READ_FIRST: tl.constexpr
):
    """Each thread writes a cell of its own, and reads that of the thread which is this far `APART`."""
    index = tl.program_id(0) * SIZE + tl.arange(0, SIZE)
    if READ_FIRST:
        tl.store(out + index, tl.load(spare + (index ^ APART)))
    else:
        tl.store(spare + index, tl.load(source + index))
    if BARRIER:
        tl.debug_barrier()
    if READ_FIRST:
        tl.store(spare + index, tl.load(source + index))
    else:
        tl.store(out + index, tl.load(spare + (index ^ APART)))


@pytest.mark.parametrize("read_first", [False, True])
@pytest.mark.parametrize(
    ("programs", "warps", "apart"), [(1, 1, 1), (1, 2, 32), (2, 1, 32)], ids=["in a warp", "two warps", "two blocks"]
)
def test_it_finds_a_race(simulator, programs, warps, apart, read_first):
    def run(barrier):
        source, (spare, out) = torch.arange(1.0, 65), torch.zeros(2, 64)
        pass_on[(programs,)](source, spare, out, 32 * warps, apart, barrier, read_first, num_warps=warps)

    with pytest.raises(RuntimeError, match="a race, at test_simulator.py"):
        run(barrier=programs > 1)  # which holds only within a block
    if programs == 1:
        run(barrier=True)


@triton.jit
def every(source, out, STEP: tl.constexpr):
    tl.store(out + tl.arange(0, 32), tl.load(source + tl.arange(0, 32) * STEP))


@pytest.mark.parametrize(("step", "read"), [(0, 1), (1, 4), (2, 8), (9, 32)])
def test_it_counts_the_sectors_that_a_warp_touches(simulator, step, read):
    simulator.reset()
    every[(1,)](torch.zeros(512), torch.zeros(32), step, num_warps=1)
    assert simulator.sectors == {"every": read + 4}
