"""The functions under `torch.compile`, `vmap`, autocast and autograd."""

import pytest
import torch
from oracles import constraint, noise
from torch.utils._pytree import tree_leaves

import torchpandora as tp

LOGITS, VALUES, COSTS = noise(3, 5, 5), 4 * noise(3, 5, seed=1).abs(), 0.2 + noise(3, 5, seed=2).abs()
THERE = noise(3, 5, seed=3) < 1.2


def everything(select):
    expected, index = tp.ExpectedCost(select, samples=20, seed=1), tp.IndexCost(0.5)

    def model(logits, values, costs, there):
        x, start = tp.sinkhorn(logits, start=torch.zeros_like(values))
        terms = {"opening_cost": costs, "available": there}
        plans = tp.sample_plans(x, 4, select=select, seed=0, **terms)
        indices = logits[..., 0].exp()
        fitted = tp.fit_plan(torch.stack([values, 2 * values.flip(-1)], -2), select, opening_cost=[1, 2, 1, 1, 0.5])
        loss = expected(x, values, costs, there) + index(indices, values, costs, there)
        loss = loss + tp.expected_cost(x, values, select, rounding="paper", samples=9, opening_cost=0.5, seed=2)
        loss = loss + tp.relaxed_cost(logits[..., :3].softmax(-1), values, available=there)
        paid = tp.play(plans, values, select, **terms)
        by_index = tp.play(tp.index_plan(indices, select), values, select)
        return loss, start, fitted, by_index, paid.cost.mean(0), paid.selected.movedim(0, -1)

    return model


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "compiler"), [("one", "inductor"), ("k", "aot_eager"), ("graphic", "aot_eager")])
def test_a_model_with_them_all_compiles_whole(kind, compiler):
    torch.compiler.reset()
    logits, model = LOGITS.clone().requires_grad_(), everything(constraint(kind, 5).select)
    compiled = torch.compile(model, fullgraph=True, backend=compiler)
    for some in (3, 2):  # the second is compiled for any size
        found, expected = (own(logits[:some], VALUES[:some], COSTS[:some], THERE[:some]) for own in (compiled, model))
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(*(torch.autograd.grad(own[0].sum(), logits) for own in (found, expected)))


def test_a_compiled_graph_draws_afresh_and_still_checks_its_input():
    torch.compiler.reset()
    x = tp.sinkhorn(LOGITS)
    draw = torch.compile(
        lambda x, seed=None: tp.expected_cost(x, VALUES, seed=seed), fullgraph=True, backend="aot_eager"
    )
    assert not torch.equal(draw(x), draw(x))
    for seed in range(3):
        assert torch.equal(draw(x, seed), tp.expected_cost(x, VALUES, seed=seed))
    for function in (lambda a: tp.index_cost(a, VALUES), tp.index_plan):
        with pytest.raises(ValueError, match=r"indices\[0, 0\] is nan"):
            torch.compile(function, fullgraph=True, backend="aot_eager")(COSTS * torch.nan)


@pytest.mark.parametrize(
    "dims", [(0, 0, 0, 0), (None, 0, None, None), (0, None, None, 0), (None, None, 0, None)], ids=str
)
def test_vmap_gives_what_a_loop_does_and_so_do_its_gradients(dims):
    model = everything(2)
    operands = [part if dim == 0 else part[0] for part, dim in zip((LOGITS, VALUES, COSTS, THERE), dims, strict=True)]

    def with_gradient(*given):
        return model(*given), torch.func.grad(lambda logits: model(logits, *given[1:])[0])(given[0])

    found = tree_leaves(torch.vmap(with_gradient, dims)(*operands))
    for entry in range(3):
        own = [part if dim is None else part[entry] for part, dim in zip(operands, dims, strict=True)]
        torch.testing.assert_close([part[entry] for part in found], tree_leaves(with_gradient(*own)))


def test_vmap_follows_its_own_rule_on_randomness():
    x, draw = tp.sinkhorn(LOGITS[0]).expand(3, 5, 5), lambda x: tp.expected_cost(x, VALUES[0])
    assert len(torch.vmap(draw, randomness="same")(x).unique()) == 1
    assert len(torch.vmap(draw, randomness="different")(x).unique()) == 3


def test_autocast_changes_nothing_and_half_precision_comes_back_in_its_own_type():
    model, operands = everything(1), (LOGITS.float(), VALUES.float(), COSTS.float(), THERE)
    with torch.autocast("cpu", torch.bfloat16):
        narrowed = model(*operands)
    torch.testing.assert_close(narrowed, model(*operands), rtol=0, atol=0)
    logits = LOGITS.bfloat16().requires_grad_()
    loss, _, fitted, by_index, cost, _ = model(logits, VALUES.bfloat16(), COSTS.bfloat16(), THERE)
    loss.sum().backward()
    assert {part.dtype for part in (loss, fitted.limits, by_index.cost, cost, logits.grad)} == {torch.bfloat16}


def test_the_forward_derivative_of_the_expected_cost_is_the_backward_one():
    def cost(logits):
        return tp.expected_cost(tp.sinkhorn(logits), VALUES, samples=30, seed=0)

    torch.testing.assert_close(torch.func.jacfwd(cost)(LOGITS[0]), torch.func.jacrev(cost)(LOGITS[0]))


def test_a_matroid_that_nobody_else_holds_lasts_until_the_backward_pass():
    x = tp.sinkhorn(LOGITS).requires_grad_()
    tp.expected_cost(x, VALUES, tp.PartitionMatroid([0, 0, 1, 1, 1])).sum().backward()
    assert x.grad.any()


X, PLAN = tp.sinkhorn(LOGITS), tp.index_plan(COSTS)
REFUSED = {
    "expected_cost has no derivative in the values": lambda t: tp.expected_cost(X, t, seed=0),
    "expected_cost has no derivative in opening_cost": lambda t: tp.expected_cost(X, VALUES, opening_cost=t, seed=0),
    "sample_plans has no derivative in x": lambda t: tp.sample_plans(tp.sinkhorn(LOGITS * t[..., None]), seed=0).limits[
        ..., 0
    ],
    "play has no derivative in the values": lambda t: tp.play(PLAN, t).cost,
    "play has no derivative in the limits": lambda t: tp.play(tp.index_plan(t), VALUES).cost,
    "play has no derivative in opening_cost": lambda t: tp.play(PLAN, VALUES, opening_cost=t).spent,
    "fit_plan has no derivative in the values": lambda t: tp.fit_plan(t).limits[0],
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_derivative_that_one_lacks_is_refused_by_name(message):
    torch.compiler.reset()
    function, point = REFUSED[message], COSTS.clone().requires_grad_()
    for own in (function, torch.compile(function, fullgraph=True, backend="aot_eager")):
        found = own(point)
        with pytest.raises(NotImplementedError, match=message):
            found.sum().backward()
    for way in (torch.func.jacfwd, torch.func.jacrev):
        with pytest.raises(NotImplementedError, match=message):
            way(function)(COSTS)


def test_the_second_derivative_of_the_expected_cost_is_refused_by_name():
    for way in (torch.func.hessian, lambda f: lambda x: torch.autograd.functional.hessian(f, x)):
        with pytest.raises(NotImplementedError, match="expected_cost has no second derivative"):
            way(lambda x: tp.expected_cost(x, VALUES[0], seed=0))(X[0])


def test_opcheck():
    x, seed, terms = X.clone().requires_grad_(), torch.zeros(1).long(), (COSTS, THERE, None, 2, 0)
    assert tp.play and tp.sample_plans and tp.expected_cost and tp.fit_plan
    for name, args in [
        ("play", (*PLAN, VALUES, *terms, "auto")),
        ("sample_plans", (X, seed, *terms, 3, "poisson", 1, "auto")),
        ("expected_cost", (x, VALUES, seed, *terms, 3, "poisson", 1, "auto")),
        ("fit_plan", (VALUES, None, *terms, "auto", None)),
        ("warm_transport", (x, None, None, VALUES, 1e-9, 1000, "auto", True)),
    ]:
        assert set(torch.library.opcheck(getattr(torch.ops.torchpandora, name).default, args).values()) == {"SUCCESS"}
