"""The k-box relaxation against HiGHS on the same program."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import linprog

import torchpandora as tp

N, K, INSTANCES, SOLVED_BY_HIGHS = 30, 3, 256, 16


def compact_program(n, k):
    """Rows of Z <= w, Z <= y and Σ Z >= k y over the variables (Z, w, y); Z <= X is a bound."""
    eye, ones = sparse.eye(n), np.ones((n, 1))
    cells = sparse.eye(n * n)
    blocks = [[cells, -sparse.kron(eye, ones), None], [cells, None, -sparse.kron(ones, eye)]]
    return sparse.bmat([*blocks, [-sparse.kron(ones.T, eye), None, k * eye]], format="csr")


def highs(matrix, x, values):
    n = len(values)
    upper = np.r_[x.cumsum(-1).ravel() + 1e-7, np.ones(2 * n)]
    lower = np.r_[np.zeros(n * n + 2 * n - 1), 1]
    cost = np.r_[np.zeros(n * n), values, -np.ones(n)]
    return 1 + n + linprog(cost, matrix, np.zeros(matrix.shape[0]), bounds=np.c_[lower, upper]).fun


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_k_boxes_against_highs(race, row, device, backend):
    generator = torch.Generator().manual_seed(0)
    x = tp.sinkhorn(0.5 * torch.randn(INSTANCES, N, N, generator=generator).cumsum(-1), 1e-5).to(device)
    values = N * torch.rand(INSTANCES, N, generator=generator).to(device)
    matrix, some = (
        compact_program(N, K),
        [part[:SOLVED_BY_HIGHS].cpu().double().numpy() for part in (x, values)],
    )
    (ours, peer), (solved, exact) = race(
        lambda: tp.relaxed_cost(x, values, K, gap=0.01, backend=backend, info=True),
        lambda: [highs(matrix, *pair) for pair in zip(*some, strict=True)],
        rounds=3,
    )
    error = (solved.value[:SOLVED_BY_HIGHS].cpu() / torch.tensor(exact) - 1).abs().max()
    speedup = (peer / SOLVED_BY_HIGHS) / (ours / INSTANCES)
    row(speedup=speedup, certified_gap=float((solved.gap / solved.value).max()), true_error=float(error))
    assert error <= 0.0101  # the certified gap, and float32
