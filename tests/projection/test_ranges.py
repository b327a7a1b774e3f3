"""Logits of mixed scale, against POT in float64."""

import math

import ot
import pytest
import torch
from oracles import noise

import torchpandora as tp


def by_pot(logits, rows=None):
    ones = torch.ones(len(logits), dtype=torch.float64)
    rows = ones if rows is None else rows
    return ot.sinkhorn(rows, ones, -logits.double(), 1.0, "sinkhorn_log", numItermax=50_000, stopThr=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("mask", [-1e4, -1e9, -1e30, "min"])
def test_a_mask_gives_the_answer_of_minus_infinity(backend, device, dtype, mask):
    logits, hidden = noise(3, 6, 6, dtype=dtype), (noise(3, 6, 6, seed=1) > 1) & ~torch.eye(6, dtype=torch.bool)
    hidden[0] = False
    masked = logits.masked_fill(hidden, torch.finfo(dtype).min if mask == "min" else mask)
    x = tp.sinkhorn(masked.to(device), 1e-5, backend=backend).cpu()
    assert (x[hidden] == 0).all()
    assert torch.allclose(
        x.double(), torch.stack([by_pot(z) for z in logits.masked_fill(hidden, -math.inf)]), atol=2e-4
    )


@pytest.mark.parametrize("name", ["torch", "numba"])
@pytest.mark.parametrize("size", [1e3, 1e9, 3e38])
def test_large_logits_that_are_needed_keep_the_small_ones_sharp(name, size):
    logits = noise(5, 5, dtype=torch.float32)

    def check(changed, expected):
        assert torch.allclose(tp.sinkhorn(changed, 1e-5, backend=name).double(), by_pot(expected), atol=3e-4)

    for line in ((2, slice(None)), (slice(None), 3)):  # a whole row or column, which a shift undoes
        changed, expected = logits.clone(), logits.clone()
        changed[line], expected[line] = -size, 0
        check(changed, expected)
    pinned, expected = logits.clone(), logits.clone()
    expected[1], expected[:, 4] = -math.inf, -math.inf
    pinned[1, 4], expected[1, 4] = size, 0
    check(pinned, expected)
    # Three rows share two columns, so one row's worth of the mask must be used.
    forced, expected = logits.clone(), logits.double()
    forced[:3, 2:], expected[:3, 2:] = -size, -60
    check(forced, expected)


def test_a_mask_with_row_sums_and_its_gradient():
    rows, logits = torch.tensor([2, 1, 0.5, 0.5]), noise(4, 4, dtype=torch.float32)
    found = []
    for mask in (-1e9, -math.inf):
        leaf = logits.clone().requires_grad_()
        x = tp.sinkhorn(leaf.masked_fill(torch.eye(4, dtype=torch.bool), mask), 1e-6, row_sums=rows)
        found.append(torch.stack([x, *torch.autograd.grad(x[0, 1], leaf)]))
    assert torch.allclose(*found, atol=1e-4)


def test_a_range_that_no_type_can_hold_is_not_called_converged():
    logits = torch.zeros(3, 3).index_fill(1, torch.tensor([0]), 1e30) * torch.tensor([[1], [0.5], [0.25]])
    logits[:, 1] = torch.tensor([3e20, -2e25, 1e22])
    found = tp.sinkhorn(logits, info=True)
    assert not found.converged or torch.allclose(found.x, torch.eye(3)[[0, 2, 1]], atol=1e-3)
