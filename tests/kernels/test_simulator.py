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


@triton.jit
def shuffle(source, spare, out, BARRIER: tl.constexpr):
    index = tl.arange(0, 64)
    tl.store(spare + index, tl.load(source + index))
    if BARRIER:
        tl.debug_barrier()
    tl.store(out + index, tl.load(spare + (index * 33 + 32) % 64))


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
        shuffle[(1,)](torch.zeros(64), torch.zeros(64), torch.zeros(63), True, num_warps=2)


@pytest.mark.parametrize("barrier", [False, True])
def test_the_two_warp_orders_disagree_on_a_race(simulator, monkeypatch, barrier):
    outs = torch.zeros(2, 64)
    for backwards, out in enumerate(outs):
        monkeypatch.setattr(simulator.machine, "backwards", bool(backwards))
        shuffle[(1,)](torch.arange(1.0, 65), torch.zeros(64), out, barrier, num_warps=2)
    assert torch.equal(*outs) == barrier
