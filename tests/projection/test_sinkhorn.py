import math

import cvxpy as cp
import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import marginal_error, noise
from scipy.optimize import linear_sum_assignment

import torchpandora as tp
from torchpandora.projection.euclidean import project_euclidean
from torchpandora_kernels.cpu.projection import euclidean


@pytest.mark.parametrize("n", [1, 2, 13, 32, 131])
def test_agrees_with_pot(backend, device, n):
    logits = 2 * noise(n, n)
    expected = ot.sinkhorn(np.ones(n), np.ones(n), -logits.numpy(), 1.0, stopThr=1e-12, numItermax=100_000)
    assert np.allclose(tp.sinkhorn(logits.to(device), 1e-10, backend=backend).cpu(), expected, atol=1e-8)


def test_agrees_with_cvxpylayers():
    logits = noise(3, 6, 6)
    assert torch.allclose(tp.sinkhorn(logits), tp.reference.sinkhorn_layer(logits), atol=1e-4)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_huge_logits_give_the_best_assignment(backend, device, dtype, tol):
    logits = 1000 * noise(2, 21, 21, dtype=dtype)
    x = tp.sinkhorn(logits.to(device), tol, backend=backend).cpu()
    assert x.dtype == dtype
    assert marginal_error(x) <= tol
    for one, matrix in zip(logits, x, strict=True):
        assert matrix[linear_sum_assignment(-one.numpy())].min() > 0.4


def test_forbidden_cells_stay_zero_even_without_total_support(backend, device):
    logits = noise(7, 7).masked_fill(torch.ones(7, 7).triu(1) > 0, -math.inf)
    x = tp.sinkhorn(logits.to(device), 1e-4, backend=backend).cpu()
    assert marginal_error(x) <= 1e-4
    assert x.triu(1).sum() == 0
    assert torch.allclose(x, torch.eye(7, dtype=x.dtype), atol=1e-2)


@given(
    st.integers(1, 40),
    st.sampled_from([0, 1, 30, 1000, 1e6]),
    st.sampled_from([0, 0.5, 0.9]),
    st.integers(0, 999),
)
def test_any_feasible_logits_come_within_tol(n, scale, forbidden, seed):
    logits = scale * noise(n, n, seed=seed, dtype=torch.float32)
    allowed = (noise(n, n, seed=seed + 1).mul(0.5**0.5).erf().abs() >= forbidden) | torch.eye(n, dtype=torch.bool).roll(
        seed, 0
    )
    for name in ("torch", "numba"):
        solved = tp.sinkhorn(logits.where(allowed, -math.inf), 1e-3, backend=name, info=True)
        assert solved.converged
        assert marginal_error(solved.x) <= 1e-3


def test_failure_to_converge_is_never_silent(backend, device):
    logits = 20 * noise(3, 12, 12).to(device)
    with pytest.raises(tp.ConvergenceError, match="missed tol"):
        tp.sinkhorn(logits, 1e-12, max_sweeps=2, backend=backend)
    solved = tp.sinkhorn(logits, 1e-12, max_sweeps=2, backend=backend, info=True)
    assert not solved.converged.any()
    assert (solved.sweeps > 0).all()


@pytest.mark.parametrize("name", ["torch", "numba"])
def test_an_instance_does_not_depend_on_its_neighbours(name):
    logits = noise(2, 3, 9, 9) * torch.tensor([1, 10, 300])[:, None, None]
    together = tp.sinkhorn(logits, 1e-3, backend=name)
    assert together.shape == logits.shape
    assert torch.allclose(together[1, 1], tp.sinkhorn(logits[1, 1], 1e-3, backend=name), rtol=0, atol=1e-13)


def test_takes_numpy_arrays_and_empty_batches():
    assert torch.allclose(tp.sinkhorn(np.zeros((4, 4), int)[::-1]), torch.tensor(0.25).double())
    assert tp.sinkhorn(torch.zeros(0, 3, 3)).shape == (0, 3, 3)


@pytest.mark.parametrize(
    ("logits", "options", "cause"),
    [
        (torch.zeros(2, 3), {}, "shape"),
        (torch.full((2, 2), math.nan), {}, "NaN"),
        (torch.tensor([[0, -math.inf], [0, -math.inf]]), {}, "no permutation"),
        (torch.zeros(2, 2), {"tol": 1e-9}, "float64"),
        (torch.zeros(2, 2), {"backend": "nunba"}, "did you mean 'numba'"),
    ],
)
def test_bad_input_names_its_cause(logits, options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.sinkhorn(logits, **options)


@pytest.mark.parametrize("project", [project_euclidean, euclidean.project_euclidean])
def test_euclidean_projection_solves_its_quadratic_program(project):
    y, x = noise(1, 19, 19), cp.Variable((19, 19), nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(x - y[0].numpy())), [x.sum(0) == 1, x.sum(1) == 1]).solve("CLARABEL")
    assert np.allclose(project(y, 1e-8, 10_000)[0][0], x.value, atol=1e-4)


def sums_of(*shape, seed):
    amounts = noise(*shape, seed=seed).exp()
    return amounts / amounts.sum(-1, keepdim=True)


@pytest.mark.parametrize(
    ("n", "m"), [(1, 5), (30, 7), (9, 20), pytest.param(70, 20, marks=pytest.mark.slow), (140, 130)]
)
def test_row_and_column_sums_agree_with_pot(backend, device, n, m):
    logits, rows, columns = 2 * noise(2, n, m), sums_of(2, n, seed=1), sums_of(m, seed=2)
    x = tp.sinkhorn(logits.to(device), row_sums=rows, column_sums=columns, backend=backend).cpu()
    for found, own, matrix in zip(x, rows, logits, strict=True):
        expected = ot.sinkhorn(own.numpy(), columns.numpy(), -matrix.numpy(), 1.0, stopThr=1e-14, numItermax=100_000)
        assert np.allclose(found, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
@pytest.mark.parametrize(("n", "m", "scale"), [(1, 2048, 2), (7, 2100, 2), (41, 3001, 8), (2500, 17, 40)])
def test_a_long_matrix_with_masked_cells_agrees_with_pot_in_few_sweeps(n, m, scale, dtype, tol):
    logits, rows, columns = scale * noise(n, m), sums_of(n, seed=1), sums_of(m, seed=2)
    logits[1:, 1:][noise(n, m, seed=3)[1:, 1:] > 1] = -math.inf
    x, _, sweeps, converged = tp.sinkhorn(logits.to(dtype), tol, row_sums=rows, column_sums=columns, info=True)
    given = rows.numpy(), columns.numpy(), -logits.numpy(), 1.0
    expected = ot.sinkhorn(*given, method="sinkhorn_log", stopThr=1e-12, numItermax=100_000)
    assert converged and sweeps < (60 if scale < 10 else 120)  # after 60 in a stage, the general method takes over
    assert np.abs(x.numpy() - expected).sum() < 10 * tol


def test_sharp_rectangular_logits_give_the_best_transport(backend, device):
    logits, rows, columns = 3000 * noise(30, 9), sums_of(30, seed=1), sums_of(9, seed=2)
    x = tp.sinkhorn(logits.to(device), 1e-8, row_sums=rows, column_sums=columns, backend=backend).cpu()
    assert np.allclose(x, ot.emd(rows.numpy(), columns.numpy(), -logits.numpy()), atol=1e-4)


@pytest.mark.parametrize(("n", "m"), [(5, 3), (2, 4)])
def test_gradients_reach_the_logits_and_both_sums(backend, device, compiled, n, m):
    def both(logits, rows, columns):
        columns = columns * rows.sum() / columns.sum()
        return tp.sinkhorn(logits, 1e-13, row_sums=rows, column_sums=columns, backend=backend)

    inputs = [part.to(device).requires_grad_() for part in (noise(2, n, m), sums_of(n, seed=1), sums_of(m, seed=2))]
    assert torch.autograd.gradcheck(both, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(lambda c: tp.sinkhorn(inputs[0], 1e-13, column_sums=c, backend=backend), inputs[2])


def test_sums_work_under_vmap_and_compile():
    logits, rows = noise(3, 6, 4), sums_of(3, 6, seed=1)
    expected = tp.sinkhorn(logits, row_sums=rows)
    assert torch.allclose(expected.sum(-2), torch.tensor(0.25).double())
    for run in (torch.vmap, lambda f: torch.compile(f, fullgraph=True, backend="aot_eager")):
        assert torch.allclose(run(lambda a, b: tp.sinkhorn(a, row_sums=b))(logits, rows), expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"row_sums": [1, 1], "column_sums": [1, 1, 1]}, "same total"),
        ({"row_sums": [1, 0]}, "positive"),
        ({"column_sums": [1, math.nan, 1]}, "positive"),
        ({"row_sums": [1, 1, 1]}, r"row_sums must have shape \[2\]"),
        ({"row_sums": [[1, 1]] * 3}, "row_sums must have shape"),
    ],
)
def test_bad_sums_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.sinkhorn(torch.zeros(2, 3), **options)
