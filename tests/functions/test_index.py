"""`index_cost` against Monte-Carlo means and hand calculations, and `fit_plan`."""

import itertools
import math

import numpy as np
import pytest
import torch
from oracles import constraint, noise

import torchpandora as tp

inf = math.inf


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [1, -1, 1]}, r"indices\[1\] is -1, but must be at least 0"),
        ({"indices": [1, 1, math.nan]}, r"indices\[2\] is nan"),
        ({"indices": [1, 1]}, r"indices must have shape \[..., 3\]"),
        ({"indices": torch.ones(4, 3)}, r"values \[2\] do not broadcast with those of indices"),
        ({"values": [1, math.nan, 1]}, r"values\[1\] is NaN"),
        ({"temperature": 0}, "temperature must be a positive"),
        ({"opening_cost": [1, 1, inf]}, r"opening_cost\[2\] is inf"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        tp.index_cost(**{"indices": [1, 2, 3], "values": torch.ones(2, 3)} | change)


@pytest.mark.parametrize("kind", ["one", "k", "graphic"])
@pytest.mark.parametrize("as_stream", [False, True])
def test_a_fitted_plan_pays_the_playable_benchmark(kind, as_stream):
    stream, select = tp.streams.correlated(6, 200, instances=2, dtype=torch.float64), constraint(kind, 6).select
    terms = {"opening_cost": [1, 2, 0.5, 1, 3, 1], "available": noise(2, 200, 6) < 1.5}
    plan = tp.fit_plan(stream if as_stream else stream.tensor(), select, **terms)
    result = tp.simulate(stream, select=select, policy=plan, **terms)
    assert isinstance(plan, tp.Plan) and plan.order.shape == (2, 6)
    assert result.regret("playable")[:, -1].abs().max() < 1e-9


def test_the_stop_fitted_to_an_order_is_the_best_of_all_limits():
    values = torch.tensor(np.random.default_rng(0).integers(0, 9, (300, 3))).double()
    plan = tp.fit_plan(values, order=[2, 0, 1])
    every = torch.tensor([[*limits, inf] for limits in itertools.product(range(-1, 9), repeat=2)])
    least = tp.play(tp.Plan([2, 0, 1], every[:, None]), values).cost.mean(-1).min()
    assert plan.order.tolist() == [2, 0, 1]
    assert float(tp.play(plan, values).cost.mean()) == pytest.approx(float(least))


def test_fitting_takes_orders_by_name_or_for_each_instance_and_names_a_bad_one():
    assert tp.fit_plan({"a": [1.0, 5], "b": [2.0, 0]}, order=["b", "a"]).order.tolist() == [1, 0]
    assert tp.fit_plan(torch.rand(9, 2), order=[[0, 1], [1, 0]]).order.tolist() == [[0, 1], [1, 0]]
    for values in torch.rand(9, 3), np.ones((9, 3)):
        for order, cause in ([0, 1, 1], r"order\[:\] is no permutation"), ([0, 1], "order must have shape"):
            with pytest.raises(ValueError, match=cause):
                tp.fit_plan(values, order=order)
