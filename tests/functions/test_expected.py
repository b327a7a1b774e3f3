"""`sample_plans` and `expected_cost`, against exact expectations that share no code with them."""

import itertools
import math

import numpy as np
import pytest
import torch
from counting import peak_bytes
from factors import exact_ski_rental_cost
from oracles import KINDS, constraint, noise, price, random_values

import torchpandora as tp
from torchpandora.functions import expected as module
from torchpandora.problem.timeline import timeline_for

inf = math.inf
ROUNDINGS = ("poisson", "paper", "kernel", "cumulative")


def fractional(*shape, seed=0):
    return tp.sinkhorn(noise(*shape, seed=seed), 1e-13)


def poisson_by_quadrature(x, values, rank_of, costs=None, steps=6000):
    """The expected cost, from the chance of each set of boxes being open with the search still going.

    A search that has opened S goes on at the time t exactly if t < price(S) + the least cost, so it opens box j at
    the rate density_j(t) × P(just S has arrived by t).
    """
    x, n = np.asarray(x), len(values)
    costs = np.ones(n) if costs is None else np.asarray(costs, float)
    edges = np.r_[0, (costs @ x).cumsum()]
    prices = {s: price(values, s, rank_of) for size in range(n + 1) for s in itertools.combinations(range(n), size)}
    ends = [p + costs.min() for p in prices.values() if p < inf]
    grid = np.unique(np.r_[np.linspace(0, 40, steps), np.geomspace(40, 1e7, steps // 3), ends])
    middle = (grid[1:] + grid[:-1]) / 2
    rates = np.array([np.interp(middle / 2, edges, np.r_[0, row.cumsum()]) / (middle / 2) for row in x])
    waiting = np.exp(-np.c_[np.zeros(n), (rates * np.diff(grid)).cumsum(1)])
    arriving, waiting = -np.diff(waiting), (waiting[:, 1:] + waiting[:, :-1]) / 2
    ceiling = 1e3  # stands for an infinite price, and cancels
    total = ceiling
    for opened, before in prices.items():
        for box in set(range(n)) - set(opened):
            others = np.prod([1 - waiting[i] if i in opened else waiting[i] for i in range(n) if i != box], 0)
            chance = (arriving[box] * others)[middle < before + costs.min()].sum()
            total += chance * (costs[box] + min(ceiling, prices[tuple(sorted((*opened, box)))]) - min(ceiling, before))
    return total


def paper_by_enumeration(x, values):
    """One box: every sequence of 2n draws, and every order of the boxes that none of them gave."""
    n, mass = len(values), np.asarray(x).cumsum(1)
    chances = {(): 1.0}
    for turn in range(2 * n):
        before, chances = chances, {}
        for (start, chance), box in itertools.product(before.items(), range(n)):
            after = start if box in start else (*start, box)
            chances[after] = chances.get(after, 0) + chance * mass[box, turn // 2] / mass[:, turn // 2].sum()
    return sum(
        chance / math.factorial(n - len(start)) * ski_rental([*start, *rest], values, lambda boxes: min(1, len(boxes)))
        for start, chance in chances.items()
        for rest in itertools.permutations(set(range(n)) - set(start))
    )


def ski_rental(order, values, rank_of):
    return exact_ski_rental_cost([price(values, order[: j + 1], rank_of) for j in range(len(order))])


def phases_by_enumeration(x, values, rank_of):
    """Four boxes: the first phase ends at position 2, and opens a box with chance min(1, 8 X). The next opens all."""
    x = np.asarray(x)
    early, mean = np.minimum(1, 8 * x[:, :2].sum(1)), x @ np.arange(4)
    return sum(
        np.where(first, early, 1 - early).prod()
        * ski_rental(sorted(range(4), key=lambda box, first=first: (not first[box], mean[box])), values, rank_of)
        for first in itertools.product([True, False], repeat=4)
    )


def assert_matches(exact, make_x, logits, values, select=1, repeats=64, samples=4000, **options):
    """The mean, and the mean gradient in the logits against central differences, within 4.5 standard errors."""
    logits = logits.to(options.pop("device", "cpu"))
    many = logits.expand(repeats, -1, -1).clone().requires_grad_()
    costs = tp.expected_cost(make_x(many), values, select, samples=samples, seed=0, **options)
    gradients = torch.autograd.grad(costs.sum(), many)[0].cpu()
    logits, costs = logits.cpu(), costs.detach().cpu()
    assert abs(costs.mean() - exact(make_x(logits))) < 4.5 * costs.std() / repeats**0.5
    steps = 1e-3 * torch.eye(logits.numel(), dtype=logits.dtype).view(-1, *logits.shape)
    slopes = torch.tensor([(exact(make_x(logits + step)) - exact(make_x(logits - step))) / 2e-3 for step in steps])
    errors = gradients.std(0).flatten() / repeats**0.5
    assert ((gradients.mean(0).flatten() - slopes).abs() < 4.5 * errors + 1e-4).all()
    assert slopes.abs().max() > 12 * errors.max()  # or a wrong gradient would pass


def project(logits):
    return tp.sinkhorn(logits, 1e-12)


@pytest.mark.parametrize("kind", ["one", "k", "graphic"])
def test_poisson_and_its_gradient_match_a_quadrature(backend, device, compiled, kind):
    select, rank_of = constraint(kind, 4)
    values = [0.5, 6, inf, 2.2] if kind != "graphic" else [0.5, 6, 3, 2.2]
    assert_matches(
        lambda x: poisson_by_quadrature(x, values, rank_of),
        project,
        noise(4, 4),
        values,
        select,
        samples=4000 if backend == "numba" and kind != "graphic" else 1200,
        backend=backend,
        device=device,
    )


@pytest.mark.parametrize("shape", [(4, 4), (4, 2)], ids=["positions", "slots"])
def test_with_unequal_costs_and_an_absent_box_they_match_too(shape):
    """The costs add up to 8, so every slot of the timeline is 1 wide: x is read off at whole times."""
    values, costs, rank_of = [0.5, 6, 0, 2.2], np.array([2.0, 1, 7, 5]), constraint("one", 4).rank_of

    def exact(x):
        x, own = x.numpy()[[0, 1, 3]], costs[[0, 1, 3]]
        edges = np.r_[0, (own @ x).cumsum()]
        unit_slots = np.diff([np.interp(np.arange(9), edges, np.r_[0, row.cumsum()]) for row in x])
        return poisson_by_quadrature(unit_slots, [0.5, 6, 2.2], rank_of, own)

    make_x = project if shape == (4, 4) else lambda logits: logits.softmax(-1)
    assert_matches(exact, make_x, noise(*shape), values, opening_cost=costs, available=[True, True, False, True])


def test_the_papers_rounding_for_one_box_and_its_gradient_match_an_enumeration(backend, device, compiled):
    values = [0.5, 6, inf]
    options = {"rounding": "paper", "backend": backend, "device": device}
    assert_matches(lambda x: paper_by_enumeration(x, values), project, noise(3, 3), values, samples=2000, **options)


def test_the_papers_rounding_for_k_boxes_and_its_gradient_match_an_enumeration():
    """Two boxes are seldom early, and the likelier of them to come first is of no use."""
    values, (select, rank_of) = [0.5, 30, inf, 0], constraint("k", 4)
    logits = torch.tensor([[3.0, 3.4, 0, 0], [3, 2.6, 0, 0], [0, 0, 3.5, 2.5], [0, 0, 2.5, 3.5]]).double()
    assert_matches(
        lambda x: phases_by_enumeration(x, values, rank_of), project, logits, values, select, rounding="paper"
    )


def test_the_gradient_of_the_papers_rounding_with_unequal_costs_matches_differences_of_its_mean():
    logits, values = noise(3, 3).requires_grad_(), [0.5, 9, inf]

    def cost(logits):
        return tp.expected_cost(
            project(logits), values, rounding="paper", opening_cost=[2, 1, 3], samples=400_000, seed=0
        )

    (gradient,) = torch.autograd.grad(cost(logits), logits)
    step = 0.15 * gradient / gradient.norm()
    assert float(cost(logits.detach() + step) - cost(logits.detach() - step)) / 0.3 == pytest.approx(
        float(gradient.norm()), rel=0.05
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("terms", ["equal", "unequal", "by scenario"])
def test_it_is_the_mean_of_playing_the_plans_of_the_same_seed(backend, device, kind, terms):
    rng, select = np.random.default_rng(0), constraint(kind, 6).select
    x, values = fractional(5, 6, 6).to(device), torch.tensor(random_values(rng, (5, 6), infinite=0.15))
    options = {"opening_cost": 0.5 if terms == "equal" else [0.5, 2, 0, 1, 1, 3], "backend": backend}
    if terms == "by scenario":
        options |= {"opening_cost": 0.2 + rng.random((5, 6)), "available": rng.random((5, 6)) < 0.9}
        options["opening_cost"][2], options["available"][2], options["available"][4] = 3, True, False
    plans = tp.sample_plans(x, 37, select=select, seed=3, **options)
    paid = tp.play(plans, values.to(device), select, **options).cost
    found = tp.expected_cost(x, values, select, samples=37, seed=3, info=True, **options)
    assert plans.order.shape == plans.limits.shape == (37, 5, 6)
    torch.testing.assert_close(found, (paid.mean(0), paid.std(0) / 37**0.5), equal_nan=True)


@pytest.mark.parametrize("backend", ["numba", "triton"], indirect=True)
@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(("n", "columns", "samples"), [(1, 1, 2), (7, 7, 3), (19, 19, 40), (40, 5, 17)])
def test_kernels_draw_the_plans_of_the_definition(backend, device, compiled, rounding, n, columns, samples):
    x = fractional(3, n, n) if n == columns else noise(3, n, columns).softmax(-1)
    for options in ({}, {"select": min(2, n), "opening_cost": noise(3, n).exp()}):
        ours, theirs = (
            tp.sample_plans(x.to(place), samples, rounding=rounding, seed=1, backend=name, **options)
            for name, place in ((backend, device), ("torch", "cpu"))
        )
        torch.testing.assert_close(ours, theirs, check_device=False, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("backend", ["numba", "triton"], indirect=True)
@pytest.mark.parametrize("rounding", ["poisson", "paper"])
@pytest.mark.parametrize("kind", ["one", "varying", "partition"])
@pytest.mark.parametrize(("n", "samples"), [(5, 3), (21, 50)])
def test_kernels_give_the_cost_and_gradient_of_the_definition(backend, device, compiled, rounding, kind, n, samples):
    rng = np.random.default_rng(0)
    select = {"one": 1, "varying": rng.integers(1, 4, 7), "partition": constraint("partition", n).select}[kind]
    values, weights = torch.tensor(4 * random_values(rng, (2, 7, n))), noise(2, 7)
    for terms in ({}, {"opening_cost": 0.3 + rng.random(n), "available": rng.random((2, 1, n)) < 0.85}):
        found = []
        for name, place in (backend, device), ("torch", "cpu"):
            x = fractional(2, 1, n, n).to(place).requires_grad_()
            cost = tp.expected_cost(
                x, values, select, samples=samples, rounding=rounding, seed=0, backend=name, **terms
            )
            found.append((cost.cpu(), torch.autograd.grad(cost, x, weights.to(place))[0].cpu()))
        torch.testing.assert_close(*found, rtol=1e-5, atol=1e-6)
        assert found[0][1].abs().max() > 0 or (rounding, kind) != ("poisson", "one")


@pytest.mark.parametrize("rounding", ["poisson", "paper"])
def test_neither_pieces_nor_neighbours_change_a_result(monkeypatch, rounding):
    x, values = fractional(3, 1, 9, 9).requires_grad_(), 9 * noise(4, 9).abs()
    costs = torch.stack([torch.ones(9), 1 + torch.arange(9.0), 2 ** torch.arange(9.0)])[:, None]

    def found(some=3):
        cost = tp.expected_cost(
            x[:some], values, samples=70, rounding=rounding, opening_cost=costs[:some], seed=0, info=True
        )
        return *cost, torch.autograd.grad(cost.value.sum(), x)[0][:some]

    whole = found()
    for some in (1, 2):
        torch.testing.assert_close(found(some), [part[:some] for part in whole])
    monkeypatch.setattr(module, "room", lambda *_: 600)
    torch.testing.assert_close(found(), whole)


def test_it_stores_no_samples():
    x, values, kept = fractional(16, 16).float().requires_grad_(), torch.rand(16), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        tp.expected_cost(x, values, samples=5000)
    assert max(kept) == 256
    operands = x.detach()[None], values[None], torch.zeros(1).long(), torch.ones(1, 16), None, None, 1, 0
    few, many = (
        peak_bytes(lambda s=s: module._expected(*operands, s, "poisson", 1, "auto")) for s in (400_000, 4_000_000)
    )
    assert many <= 1.01 * few < 2**23


def test_the_standard_error_is_the_spread_of_the_mean_even_beside_a_large_shift():
    x, values = fractional(8, 8).expand(3000, 8, 8), 1e9 + 5 * noise(8).abs()
    value, error = tp.expected_cost(x, values - 1e9, samples=50, seed=0, info=True)
    assert float(error.square().mean().sqrt()) == pytest.approx(float(value.std()), rel=0.05)
    assert tp.expected_cost(x[0], values, samples=50, seed=0, info=True).stderr < 1e-6  # every search opens all
    assert tp.expected_cost(x[0], values, samples=1, info=True).stderr.isnan()


def test_draws_follow_the_seed_or_else_torchs_generator():
    x, values = fractional(8, 8), 5 * noise(8).abs()
    for draw in (lambda **o: tp.sample_plans(x, 9, **o).limits, lambda **o: tp.expected_cost(x, values, **o)):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            first, second, state = draw(), draw(), torch.get_rng_state()
            assert torch.equal(draw(seed=4), draw(seed=4)) and not torch.equal(draw(seed=4), draw(seed=5))
            assert torch.equal(state, torch.get_rng_state())
            torch.manual_seed(0)
            assert torch.equal(draw(), first) and not torch.equal(first, second)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("rounding", ["poisson", "paper"])
def test_the_unit_changes_nothing(scale, rounding):
    x, values, costs = fractional(6, 6).float(), 5 * noise(9, 6).abs().float(), torch.tensor([1, 2, 0, 4, 1, 1])
    for own in (1.0, costs):
        plain, scaled = (
            tp.expected_cost(x, s * values, opening_cost=s * own, rounding=rounding, seed=0) for s in (1, scale)
        )
        torch.testing.assert_close(scaled / scale, plain, rtol=2e-3, atol=0)


@pytest.mark.parametrize("costs", [None, [5, 0.1, 1, 0, 30]])
def test_the_cumulative_order_of_a_permutation_is_that_permutation_with_break_even(costs):
    order = [3, 0, 4, 2, 1]
    plan = tp.sample_plans(torch.eye(5)[order].T, 2, rounding="cumulative", opening_cost=costs)
    assert plan.order.tolist() == [order] * 2
    assert plan.limits[0].tolist() == pytest.approx([5, 35, 36, 36.1, inf] if costs else [1, 2, 3, 4, inf])


@pytest.mark.parametrize("policy", ["poisson", "paper"])
def test_it_is_what_the_learner_pays_with_the_same_x(policy):
    values = tp.streams.correlated(7, 41, dtype=torch.float64).tensor()
    learner = tp.Learner(7, policy=policy, dtype=torch.float64).fit(values[:40])
    ours = tp.expected_cost(learner.x, values[40], rounding=policy, samples=40_000, seed=0, info=True)
    theirs = learner(values[40:], samples=40_000)
    assert float(ours.value) == pytest.approx(float(theirs.cost), abs=6 * float(ours.stderr))
    assert float(ours.stderr) == pytest.approx(float(theirs.cost_stderr), rel=0.05)


@pytest.mark.parametrize("select", [1, 3])
def test_the_slots_of_a_learner_give_its_relaxed_cost_and_its_plans(select):
    values, widths = (
        tp.streams.correlated(50, 21, dtype=torch.float64).tensor(),
        timeline_for(50, "auto", torch.float64, torch.device("cpu")).widths,
    )
    learner = tp.Learner(50, policy="poisson", select=select, dtype=torch.float64, tol=1e-10).fit(values[:20])
    x = torch.stack([part.sum(-1) for part in learner.x.split(widths.long().tolist(), -1)], -1)
    played = learner(values[20:], samples=20_000)
    assert x.shape[-1] < 20
    assert float(tp.relaxed_cost(x, values[20], select)) == pytest.approx(
        float(played.relaxed_cost), rel=0.02 if select > 1 else 1e-6
    )
    assert float(tp.expected_cost(x, values[20], select, samples=20_000, seed=0)) == pytest.approx(
        float(played.cost), abs=6 * float(played.cost_stderr)
    )


def test_poisson_pays_at_most_4_times_the_relaxed_cost_with_absent_boxes():
    rng = np.random.default_rng(0)
    x, values = tp.sinkhorn(4 * noise(200, 8, 8)), random_values(rng, (200, 8), infinite=0.6)
    there = (rng.random((200, 8)) < 0.4) | (values == values.min(1, keepdims=True))
    ratios = tp.expected_cost(x, values, available=there, samples=2000, seed=0) / tp.relaxed_cost(
        x, values, available=there
    )
    assert 1 < ratios.nan_to_num(0).max() < 4


def test_a_round_with_no_selection_costs_inf_and_has_no_gradient():
    x = fractional(2, 4, 4).requires_grad_()
    for rounding in ("poisson", "paper"):
        cost = tp.expected_cost(x, [[inf] * 4, [0, 3, inf, 1]], rounding=rounding)
        (gradient,) = torch.autograd.grad(cost.sum(), x)
        assert cost[0] == inf and not gradient[0].any() and gradient[1].isfinite().all() and gradient[1].any()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x": torch.ones(3)}, "x must have shape"),
        ({"x": torch.ones(3, 3)}, "x must be doubly stochastic"),
        ({"x": torch.ones(3, 2)}, "x must have .* rows that sum to 1"),
        ({"x": torch.full((3, 3), math.nan)}, "x holds NaN"),
        ({"x": torch.eye(3).expand(2, 3, 3), "available": torch.ones(5, 3)}, "available .* do not broadcast"),
        ({"samples": 0}, "samples must be a whole number"),
        ({"rounding": "poison"}, "did you mean 'poisson'"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"opening_cost": [0, 0, 0]}, "opening_cost must be above 0 for at least one box"),
        ({"opening_cost": [1, -1, 1]}, r"opening_cost\[1\] is -1"),
    ],
)
def test_bad_input_is_named(change, cause):
    for function in (tp.sample_plans, lambda **given: tp.expected_cost(values=[1, 2, 3], **given)):
        with pytest.raises(ValueError, match=cause):
            function(**{"x": torch.eye(3)} | change)


def test_values_that_do_not_fit_are_named():
    for values, cause in ([1, 2], "values must have shape"), ([1, math.nan, 2], r"values\[1\] is NaN"):
        with pytest.raises(ValueError, match=cause):
            tp.expected_cost(torch.eye(3), values)
    with pytest.raises(ValueError, match="ratio of the values to opening_cost is too large"):
        tp.expected_cost(torch.eye(3), torch.full((3,), 3e38), opening_cost=0.1)
