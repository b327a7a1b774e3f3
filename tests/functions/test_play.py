"""`play` against a replay by hand, and how its arguments broadcast."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from counting import peak_bytes
from hypothesis import given
from hypothesis import strategies as st
from oracles import KINDS, constraint, price, random_values, search

import torchpandora as tp
from torchpandora.functions import play as module

inf = math.inf


def random_plans(rng, *shape):
    limits = np.where(rng.random(shape) < 0.5, rng.integers(0, 9, shape), rng.uniform(0, 9, shape))
    limits = np.where(rng.random(shape) < 0.1, rng.choice([-inf, inf], shape), limits)
    return tp.Plan(torch.tensor(rng.random(shape).argsort(-1)), torch.tensor(limits))


def assert_as_by_hand(paid, plans, values, rank_of, costs=1.0, there=True):
    """`rank_of` gives the rank function of each entry."""
    shape = (*paid.cost.shape, np.shape(values)[-1])
    order, limits, values, costs, there = (np.broadcast_to(part, shape) for part in (*plans, values, costs, there))
    for index in np.ndindex(shape[:-1]):
        ranks = rank_of(index)
        expected = search(order[index], limits[index], values[index], ranks, costs[index], there[index])
        found = [float(part[index]) for part in (paid.cost, paid.opened, paid.spent, paid.scenario_aware_cost)]
        assert found == pytest.approx([expected.cost, len(expected.opened), expected.spent, expected.aware])
        listed = paid.selected[index].tolist()
        chosen = [box for box in listed if box >= 0]
        assert listed == sorted(chosen) + [-1] * (len(listed) - len(chosen))
        if expected.cost == inf:
            assert not chosen
        else:
            assert set(chosen) <= set(expected.opened) and ranks(chosen) == len(chosen) == ranks(range(shape[-1]))
            assert values[index][chosen].sum() == pytest.approx(price(values[index], expected.opened, ranks))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("plans", [(), (21,), (3, 1)], ids=["one plan", "each its own", "every pair"])
def test_it_equals_a_replay_by_hand(backend, device, kind, plans):
    rng, (select, rank_of) = np.random.default_rng(0), constraint(kind, 6)
    plans, values = random_plans(rng, *plans, 6), random_values(rng, (21, 6))
    costs, there = rng.integers(0, 4, (21, 6)) / 2, rng.random((21, 6)) < 0.85
    for terms in ({}, {"opening_cost": costs, "available": there}):
        paid = tp.play(plans, torch.tensor(values, device=device), select, backend=backend, **terms)
        assert_as_by_hand(paid, plans, values, lambda _: rank_of, *terms.values())


@pytest.mark.parametrize("plans", [(), (19,)])
def test_each_scenario_may_have_its_own_k(backend, device, plans):
    rng = np.random.default_rng(1)
    plans, values, k = random_plans(rng, *plans, 5), random_values(rng, (19, 5)), rng.integers(1, 4, 19)
    paid = tp.play(plans, torch.tensor(values, device=device), k, backend=backend)
    assert_as_by_hand(paid, plans, values, lambda index: lambda boxes: min(k[index], len(boxes)))


@pytest.mark.parametrize("kind", ["one", "k", "partition", "graphic"])
@pytest.mark.parametrize("rounds", [5, 40])
def test_of_equal_values_it_selects_those_that_a_trace_does(backend, device, kind, rounds):
    rng, select = np.random.default_rng(2), constraint(kind, 6).select
    plan, values = random_plans(rng, 6), torch.tensor(rng.integers(0, 3, (rounds, 6)), device=device).double()
    traced = tp.simulate(values, policy=plan, select=select, trace=True, backend="torch").selected
    assert tp.play(plan, values, select, backend=backend).selected.tolist() == [
        row.nonzero()[:, 0].tolist() for row in traced
    ]


@given(st.lists(st.integers(0, 63), min_size=3, max_size=3), st.integers(0, 99), st.sampled_from([40, 400, 2**21]))
def test_any_operands_broadcast_in_any_pieces(varying, seed, room):
    """Bit j of a dimension's number says whether operand j varies along it."""
    rng, sizes = np.random.default_rng(seed), (2, 17, 3)
    shapes = [[size if bits >> j & 1 else 1 for size, bits in zip(sizes, varying, strict=True)] for j in range(6)]
    plans = tp.Plan(random_plans(rng, *shapes[0], 4).order, random_plans(rng, *shapes[1], 4).limits)
    values, costs = random_values(rng, (*shapes[2], 4)), rng.random((*shapes[3], 4))
    there, k = rng.random((*shapes[4], 4)) < 0.8, rng.integers(1, 3, shapes[5])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "room", lambda *_: room)
        paid = tp.play(plans, torch.tensor(values).mT.contiguous().mT, k, opening_cost=costs, available=there)
    assert paid.cost.shape == np.broadcast_shapes(*map(tuple, shapes))
    k = np.broadcast_to(k, paid.cost.shape)
    assert_as_by_hand(paid, plans, values, lambda index: lambda boxes: min(k[index], len(boxes)), costs, there)


def test_one_search_by_hand():
    paid = tp.play(tp.Plan([2, 0, 1], [1, 4, 0]), [4.0, 0, 6], opening_cost=[1, 1, 0.5])
    assert [part.tolist() for part in paid] == [5.5, 2, 1.5, [0], 2.5]


@pytest.mark.parametrize("absences", [False, True])
def test_one_plan_on_many_scenarios_makes_no_tensor_of_their_size(absences):
    values, plan = torch.rand(1, 32).expand(400_000, 32).contiguous(), tp.index_plan(torch.rand(32))
    terms = torch.ones(1, 32), values > 0.1 if absences else None, None, 1, 0, "auto"
    values_only = peak_bytes(lambda: module._play(plan.order[None], plan.limits[None], values, *terms))
    assert values_only - values.nbytes - absences * values.numel() < values.nbytes / 2


def test_labelled_input_is_matched_by_name():
    frame = pd.DataFrame({"a": [5.0, 0], "b": [0.0, 9], "c": [1.0, 1]})
    plan, costs = tp.Plan(["c", "a", "b"], [0, 0, 0]), {"b": 100, "c": 1, "a": 10}
    for values in frame, frame[["b", "c", "a"]], tp.read(frame):
        assert tp.play(plan, values, opening_cost=costs).cost.tolist() == [111, 11]
        assert tp.simulate(values, policy=plan, opening_cost=costs).cost.tolist() == pytest.approx([111, 11])
    with pytest.raises(ValueError, match="plans.order names its boxes, but the values do not"):
        tp.play(plan, frame.to_numpy())


def test_what_stands_at_an_absent_box_is_ignored(backend, device):
    values, costs = torch.tensor([math.nan, 3], device=device), torch.tensor([math.nan, 2])
    paid = tp.play(tp.Plan([0, 1], [9, 9]), values, opening_cost=costs, available=[False, True], backend=backend)
    assert (paid.cost, paid.opened) == (5, 1)


def test_no_scenarios_give_no_costs():
    assert [part.shape for part in tp.play(tp.Plan([0, 1], [1, 1]), torch.ones(0, 2), 2)][2:4] == [(0,), (0, 2)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"plans": tp.Plan([0, 0, 2], [1, 1, 1])}, r"plans.order\[:\] is no permutation"),
        ({"plans": tp.Plan([[0, 1, 2], [0, 1, 3]], [1, 1, 1])}, r"plans.order\[1, :\] is no permutation"),
        ({"plans": tp.Plan([0, 1, 2**32 + 2], [1, 1, 1])}, "plans.order.* is no permutation"),
        ({"plans": tp.Plan([0, 1, -1], [1, 1, 1])}, "plans.order.* is no permutation"),
        ({"plans": tp.Plan([0.0, 1, 2], [1, 1, 1])}, "plans.order must hold whole numbers"),
        ({"plans": tp.Plan([0, 1, 2], [1, math.nan, 1])}, r"plans.limits\[1\] is nan"),
        ({"plans": tp.Plan([0, 1, 2], [1, 1])}, "plans.limits has shape"),
        ({"plans": tp.Plan([0, 1], [1, 1])}, "plans has 2 boxes, but values has shape"),
        ({"plans": torch.arange(3)}, "plans must be a Plan"),
        ({"plans": tp.Plan([[0, 1, 2]] * 3, [1, 1, 1])}, r"values \[2\] do not broadcast with those of plans.order"),
        ({"values": [[1, 2, 3], [1, math.nan, 3]]}, r"values\[1, 1\] is NaN"),
        ({"values": [1, -2, 3]}, r"values\[1\] is negative"),
        ({"opening_cost": [1, 2]}, r"opening_cost must have shape \[..., 3\]"),
        ({"opening_cost": [1, math.nan, 2]}, r"opening_cost\[1\] is nan"),
        ({"opening_cost": 0}, "opening_cost must be a positive"),
        ({"available": [1, 2, 0]}, r"available\[1\] is 2"),
        ({"available": torch.ones(5, 3)}, r"available \[5\] do not broadcast"),
        ({"select": 4}, "cannot select 4 boxes out of 3"),
        ({"select": [1, 0]}, "select that varies"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        tp.play(**{"plans": tp.Plan([0, 1, 2], [1, 1, 1]), "values": torch.ones(2, 3)} | change)


def test_an_index_plan_with_reservation_values_is_the_best_of_all_policies():
    """By dynamic programming over every adaptive policy, for independent boxes with two values each."""
    low, high, chance, costs = [0, 2, 1], [9, 4, 12], [0.3, 0.5, 0.6], [0.6, 0.4, 1.5]

    def best(left, price):
        return min(
            [price]
            + [
                costs[b]
                + sum(p * best(left - {b}, min(price, v)) for p, v in ((chance[b], low[b]), (1 - chance[b], high[b])))
                for b in left
            ]
        )

    indices = [low[b] + costs[b] / chance[b] for b in range(3)]
    lucky = torch.tensor(list(itertools.product([True, False], repeat=3)))
    weights = torch.where(lucky, torch.tensor(chance), 1 - torch.tensor(chance)).prod(-1)
    paid = tp.play(
        tp.index_plan(indices), torch.where(lucky, torch.tensor(low), torch.tensor(high)), opening_cost=costs
    )
    assert float((paid.cost * weights).sum()) == pytest.approx(best({0, 1, 2}, inf))


def test_an_index_plan_by_hand():
    assert [part.tolist() for part in tp.index_plan([3, 1, 3, 2])] == [[1, 3, 0, 2], [2, 3, 3, inf]]
    plan = tp.index_plan([math.nan, 1, 3, 2], 2, available=[False, True, True, True])
    assert [part.tolist() for part in plan] == [[1, 3, 2, 0], [4, 6, inf, inf]]
    with pytest.raises(ValueError, match=r"indices\[0\] is nan"):
        tp.index_plan([math.nan, 1])
