"""Gradients, operators, compilation, and being a good guest in a process."""

import subprocess
import sys

import pytest
import torch
from oracles import constraint, noise, price

import torchpandora as tp


def inputs(*batch, n=5):
    return noise(*batch, n, n).requires_grad_(), (3 * noise(*batch, n, seed=1).abs()).requires_grad_()


@pytest.mark.parametrize("name", ["torch", "numba"])
def test_gradcheck(name):
    logits, values = inputs(2)
    assert torch.autograd.gradcheck(lambda z: tp.sinkhorn(z, 1e-13, backend=name), logits)
    assert torch.autograd.gradgradcheck(lambda z: tp.sinkhorn(z, 1e-13, backend=name), logits)
    x = tp.sinkhorn(logits).detach().requires_grad_()
    assert torch.autograd.gradcheck(lambda *pair: tp.relaxed_cost(*pair, backend=name), (x, values))
    cover = torch.tensor([0, 0, torch.inf, 0, 0]).double()
    assert torch.autograd.gradcheck(lambda z: tp.relaxed_cost(tp.sinkhorn(z, 1e-13), cover, 2, backend=name), logits)


def test_sinkhorn_gradient_agrees_with_cvxpylayers():
    logits, weights = inputs()[0], noise(5, 5, seed=2)
    ours, theirs = (
        torch.autograd.grad((f(logits) * weights).sum(), logits)[0] for f in (tp.sinkhorn, tp.reference.sinkhorn_layer)
    )
    assert torch.allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize("kind", ["one", "k", "graphic"])
def test_relaxation_gradients_agree_with_cvxpylayers(kind):
    (logits, values), select = inputs(), constraint(kind, 5).select
    ours = tp.relaxed_cost(tp.sinkhorn(logits), values, select, gap=1e-6)
    theirs = tp.reference.relaxation_layer(tp.sinkhorn(logits), values, select).value
    assert torch.allclose(ours, theirs, atol=1e-4)
    for a, b in zip(*(torch.autograd.grad(loss, (logits, values)) for loss in (ours, theirs)), strict=True):
        assert torch.allclose(a, b, atol=5e-3)


def test_backward_keeps_one_matrix_however_many_sweeps():
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        logits = (50 * noise(9, 9)).requires_grad_()
        solved = tp.sinkhorn(logits, 1e-12, backend="torch", info=True)
    solved.x[0, 0].backward()
    assert solved.sweeps > 20
    assert kept == [81]
    assert logits.grad.isfinite().all()


def test_opcheck():
    logits, values = inputs(3)
    x = tp.sinkhorn(logits).detach().requires_grad_()
    for operator, args in [
        (torch.ops.torchpandora.sinkhorn.default, (logits, 1e-9, 1000, "auto", True)),
        (torch.ops.torchpandora.relaxation.default, (x, values, None, 1, 0, 0.01, "auto", True)),
        (torch.ops.torchpandora.relaxation.default, (x, values.detach(), None, 2, 0, 0.01, "auto", False)),
    ]:
        assert set(torch.library.opcheck(operator, args).values()) == {"SUCCESS"}


@pytest.mark.parametrize(
    ("kind", "compiler"), [pytest.param("one", "inductor", marks=pytest.mark.slow), ("partition", "aot_eager")]
)
def test_a_model_with_both_layers_compiles_whole(kind, compiler):
    project, loss = tp.Sinkhorn(1e-9), tp.RelaxedCost(constraint(kind, 5).select)

    def model(logits, values):
        return loss(project(2 * logits), values).sum()

    pair = inputs(3)
    eager, compiled = model(*pair), torch.compile(model, fullgraph=True, backend=compiler)(*pair)
    assert torch.allclose(eager, compiled)
    assert all(map(torch.allclose, torch.autograd.grad(eager, pair), torch.autograd.grad(compiled, pair)))


def test_vmap_and_per_sample_gradients():
    logits, values = inputs(4)

    def loss(z, c):
        return tp.relaxed_cost(tp.sinkhorn(z), c)

    assert torch.allclose(torch.vmap(loss, (2, None))(logits.movedim(0, 2), values[0]), loss(logits, values[0]))
    expected = torch.autograd.grad(loss(logits, values).sum(), (logits, values))
    assert all(map(torch.allclose, torch.vmap(torch.func.grad(loss, (0, 1)))(logits, values), expected))


@pytest.mark.parametrize("select", [1, 2])
@pytest.mark.parametrize("how", ["vmap", "grad of vmap", "compiled vmap", "export"])
def test_the_gradient_in_the_values_survives_every_transform(how, select):
    logits, values = inputs(3)
    x, loss = tp.sinkhorn(logits).detach(), tp.RelaxedCost(select)
    (expected,) = torch.autograd.grad(loss(x, values).sum(), values)
    if how == "grad of vmap":
        found = torch.func.grad(lambda c: torch.vmap(loss)(x, c).sum())(values.detach())
    else:
        model = torch.export.export(loss, (x, values.detach())).module() if how == "export" else torch.vmap(loss)
        model = torch.compile(model, backend="aot_eager") if how == "compiled vmap" else model
        (found,) = torch.autograd.grad(model(x, values).sum(), values)
    assert expected.sum() == pytest.approx(3 * select, rel=0.01)
    assert torch.allclose(found, expected)


def test_forward_and_second_derivatives_are_right_or_refused():
    (logits, values), sums = inputs(), (1 + noise(5).abs()).requires_grad_()

    def loss(z, c):
        return tp.relaxed_cost(tp.sinkhorn(z, 1e-13), c)

    for function, point in ((loss, (logits, values)), (lambda z, r: tp.sinkhorn(z, 1e-13, row_sums=r), (logits, sums))):
        forward, backward = (way(function, (0, 1))(*point) for way in (torch.func.jacfwd, torch.func.jacrev))
        assert all(map(torch.allclose, forward, backward))
    assert torch.autograd.gradgradcheck(lambda z: loss(z, values.detach()), logits)
    expected = torch.autograd.functional.hessian(lambda z: loss(z, values.detach()), logits)
    assert torch.allclose(torch.func.hessian(loss)(logits.detach(), values.detach()), expected)
    with pytest.raises(NotImplementedError, match="second derivative across x and the values"):
        torch.autograd.functional.hessian(loss, (logits, values))
    with pytest.raises(NotImplementedError, match="second derivative across x and the values"):
        torch.func.jacfwd(torch.func.grad(loss), 1)(logits.detach(), values.detach())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_comes_back_in_its_own_type(dtype):
    logits, values = (part.detach().to(dtype).requires_grad_() for part in inputs(3))
    cost = tp.relaxed_cost(x := tp.sinkhorn(logits), values)
    cost.sum().backward()
    assert {x.dtype, cost.dtype, logits.grad.dtype, tp.Learner(5).to(dtype)(values).cost.dtype} == {dtype}
    assert torch.allclose(cost.float(), tp.relaxed_cost(tp.sinkhorn(logits.float()), values.float()), rtol=0.03)


@pytest.mark.parametrize(
    "kind", ["one", "graphic", *(pytest.param(k, marks=pytest.mark.slow) for k in ("k", "partition"))]
)
def test_with_costs_a_permutation_pays_its_true_cost_and_gradients_hold(kind):
    (logits, values), (select, rank_of) = inputs(2), constraint(kind, 5)
    costs, order = torch.tensor([5, 0, 0.02, 1, 20.0]).double(), [3, 0, 4, 2, 1]
    row = values[0].detach() if kind == "one" else torch.tensor([0, 0, 0, 0, torch.inf]).double()
    expected = min(costs[order[:j]].sum() + price(row.tolist(), order[:j], rank_of) for j in range(1, 6))
    loss = tp.RelaxedCost(select, opening_cost=costs, gap=1e-6)
    assert float(loss(torch.eye(5).double()[order].T, row)) == pytest.approx(float(expected), rel=1e-4)
    x = tp.sinkhorn(logits, 1e-13).detach().requires_grad_()
    assert torch.allclose(loss(x, 3 * values, [3.0] * 5), 3 * tp.relaxed_cost(x, values, select, gap=1e-6), rtol=1e-3)
    assert torch.allclose(loss(x, 3 * values, 3), loss(x, 3 * values, [3.0] * 5), rtol=1e-3)
    value, subgradient, _ = tp.relaxed_cost(x, row, select, opening_cost=costs, info=True)
    assert torch.allclose(torch.autograd.grad(value.sum(), x)[0], subgradient)
    if kind in ("one", "k"):
        assert torch.autograd.gradcheck(
            lambda z, p: loss(tp.sinkhorn(z, 1e-13), row, p), (logits, (costs + 1).requires_grad_())
        )
    with pytest.raises(ValueError, match="opening_cost"):
        loss(x, values, -costs)


GUEST = """
import random, numpy, torch
torch.set_num_threads(3)
def state():
    return (torch.get_num_threads(), torch.get_default_dtype(), torch.random.get_rng_state().tolist(),
            numpy.random.get_state()[1].tolist(), random.getstate(), torch.is_grad_enabled(),
            float(torch.tensor(1e-40) * 1))
before = state()
import torchpandora as tp
def work():
    result = tp.simulate(tp.streams.correlated(16, 300, instances=16))
    return result.cost.sum() + tp.sinkhorn(result.x).sum() + tp.hindsight(result.x[0]).upper
expected = work()
assert state() == before
class Work(torch.utils.data.Dataset):
    def __len__(self): return 2
    def __getitem__(self, index): return work()
loader = torch.utils.data.DataLoader(Work(), num_workers=2, multiprocessing_context="fork", timeout=120)
assert all(torch.allclose(got, expected) for got in loader)
print("done")
"""


def test_leaves_global_state_alone_and_works_in_a_forked_worker():
    done = subprocess.run([sys.executable, "-c", GUEST], capture_output=True, text=True, timeout=300)
    assert done.stdout == "done\n", done.stderr
