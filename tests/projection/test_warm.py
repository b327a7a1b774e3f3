"""`sinkhorn` from a start gives the answer that it gives from cold, sooner."""

import math

import pytest
import torch
from oracles import marginal_error, noise

import torchpandora as tp

LOGITS = 3 * noise(3, 7, 7)
MASKED = LOGITS.masked_fill(torch.eye(7, dtype=torch.bool).roll(2, 0), -math.inf)


def by_scaling(logits, rows, columns):
    x = logits.exp()
    for _ in range(3000):
        x = x * (rows / x.sum(-1))[..., None]
        x = x * (columns / x.sum(-2))[..., None, :]
    return x


@pytest.mark.parametrize("size", [0, 1, 100, 1e6])
@pytest.mark.parametrize("logits", [LOGITS, MASKED], ids=["plain", "masked"])
def test_any_start_gives_the_answer_of_plain_scaling(backend, device, logits, size):
    start, expected = size * noise(3, 7, seed=1), by_scaling(logits, 1, 1)
    for dtype, tol in (torch.float64, 1e-9), (torch.float32, 1e-4):
        x, _ = tp.sinkhorn(logits.to(device, dtype), tol, start=start, backend=backend)
        torch.testing.assert_close(x.cpu().double(), expected, rtol=0, atol=30 * tol)
        assert marginal_error(x) <= 2 * tol and not x.cpu()[logits.isinf()].any()


def test_the_start_that_it_returns_is_ln_v():
    x, start = tp.sinkhorn(LOGITS, start=torch.zeros(7))
    torch.testing.assert_close((LOGITS + start[:, None]).softmax(-1), x)


@pytest.mark.parametrize("logits", [LOGITS, MASKED], ids=["plain", "masked"])
def test_logits_that_have_changed_little_take_fewer_sweeps(backend, device, logits):
    logits = logits.to(device)
    start = tp.sinkhorn(logits, 1e-4, start=torch.zeros(7), backend=backend, info=True).start
    moved = logits + 1e-3 * noise(3, 7, 7, seed=2).to(device)
    warm, cold = (tp.sinkhorn(moved, 1e-3, start=own, backend=backend, info=True) for own in (start, None))
    share = 1 if backend == "torch" else 0.6  # the definition checks its error only once in 11 sweeps
    assert warm.converged.all() and warm.sweeps.sum() < share * cold.sweeps.sum()


def test_it_takes_sums_and_has_the_gradients_of_a_cold_one():
    logits, columns = LOGITS[..., :3].clone().requires_grad_(), torch.tensor([1.0, 2, 4]).double()
    x, start = tp.sinkhorn(logits, column_sums=columns, start=noise(3))
    torch.testing.assert_close(x, by_scaling(logits.detach(), 1, columns))
    assert not start.requires_grad
    assert torch.autograd.gradcheck(lambda z: tp.sinkhorn(z, 1e-13, column_sums=columns, start=start)[0], logits)


def test_it_works_compiled_and_under_vmap():
    def project(logits, start):
        return tp.sinkhorn(logits, start=start)

    expected = project(LOGITS, start := noise(3, 7))
    torch.testing.assert_close(torch.vmap(project)(LOGITS, start), expected)
    torch.testing.assert_close(torch.compile(project, fullgraph=True, backend="aot_eager")(LOGITS, start), expected)


@pytest.mark.parametrize(
    ("start", "cause"), [(torch.zeros(6), "start must have shape"), (torch.full((7,), math.nan), "start")]
)
def test_a_bad_start_is_named(start, cause):
    with pytest.raises(ValueError, match=cause):
        tp.sinkhorn(LOGITS, start=start)
