"""Pooling late positions: where it applies, what it leaves unchanged, and what it costs."""

import json
import math

import numpy as np
import pytest
import torch
from counting import peak_bytes
from factors import search_worst
from hypothesis import given
from hypothesis import strategies as st
from oracles import marginal_error
from scipy.integrate import quad

import torchpandora as tp
from torchpandora.problem.timeline import GROWTH, cut, timeline_for
from torchpandora.rounding.poisson import arrival_times

CPU = torch.device("cpu")


@given(st.integers(1, 100_000))
def test_slots_tile_the_positions_and_overcharge_none_by_more_than_an_eighth(n):
    timeline = timeline_for(n, "auto", torch.float64, CPU)
    assert timeline.widths.sum() == n
    assert (timeline.times <= 1.125 * (timeline.starts + 1)).all()
    assert len(timeline.times) == n if n <= 32 else len(timeline.times) <= 5 * math.log(n)


@pytest.mark.parametrize(
    ("n", "options", "pooled"),
    [(32, {}, False), (33, {}, True), (50, {"select": 2}, True), (50, {"slots": "all"}, False)]
    + [(50, {"policy": policy}, policy == "kernel") for policy in ("paper", "ogd", "kernel", tp.Policy("paper"))]
    + [(36, {"select": tp.GraphicMatroid([(u, v) for u in range(9) for v in range(u)])}, True)],
    ids=str,
)
def test_x_keeps_its_shape_and_is_level_within_a_slot(n, options, pooled):
    values = tp.streams.correlated(n, 12, instances=2).tensor()
    learner = tp.Learner(n, batch_shape=(2,), **options).fit(values)
    assert torch.equal(tp.simulate(values, **options).x, learner.x)
    assert learner.x.shape == (2, n, n)
    assert marginal_error(learner.x) <= 2e-3
    assert learner.state_dict()["_extra_state"]["options"]["slots"] == ("auto" if pooled or n == 32 else "all")
    if pooled:
        assert torch.equal(learner.x[..., 8], learner.x[..., 9])
        assert not torch.equal(learner.x[..., 0], learner.x[..., 1])


@pytest.mark.parametrize("policy", ["auto", "poisson", "cumulative"])
@pytest.mark.parametrize(("select", "cover"), [(1, False), (3, True)])
def test_slots_cost_within_a_percent_of_every_position(policy, select, cover):
    values = tp.streams.correlated(80, 400, instances=12, cover=cover).tensor()
    pooled, plain = (
        tp.simulate(values, policy=policy, select=select, slots=s).mean_cost.mean() for s in ("auto", "all")
    )
    assert pooled != plain
    assert pooled <= 1.01 * plain


@pytest.mark.slow
def test_a_search_finds_no_ratio_above_4_and_a_half_with_slots():
    assert 3 < search_worst("poisson", 100, slots="auto", generations=4) <= 4.5


def test_arrival_times_invert_the_integrated_rate_for_unequal_costs():
    rng = np.random.default_rng(0)
    timeline = cut(2 ** rng.uniform(-1, 3, 9), GROWTH, torch.float64, CPU)
    x = tp.sinkhorn(rng.normal(size=timeline.shape), row_sums=timeline.costs, column_sums=timeline.widths)
    x, draws, edges = x / timeline.costs[:, None], rng.random((6, 9)) ** 3, np.array(timeline.edges)
    for (sample, box), time in np.ndenumerate(arrival_times(x, torch.tensor(draws), timeline).numpy()):
        mass = np.r_[0, x[box].cumsum(0)]
        rate = lambda tau, mass=mass: np.interp(tau / 2, edges, mass) / (tau / 2)  # noqa: E731
        integral = quad(rate, 0, time, points=2 * edges[(edges > 0) & (2 * edges < time)], limit=200)[0]
        assert integral == pytest.approx(-math.log(draws[sample, box]), rel=1e-4)


def test_kernels_follow_the_definitions_on_thousands_of_boxes_that_mostly_tie():
    useful = [[5 * r % 7, 2999 - r, 100 * r] for r in range(12)]
    values = torch.full((12, 3000), torch.inf, dtype=torch.float64)
    values.scatter_(1, torch.tensor(useful), 1.0)
    for policy in ("cumulative", "move-to-front"):
        ours, theirs = (
            tp.simulate(values, policy=policy, tol=1e-10, trace=True, backend=b) for b in ("numba", "torch")
        )
        assert torch.equal(ours.orders, theirs.orders) and torch.allclose(ours.cost, theirs.cost)
    orders = tp.simulate(values.float(), policy="cumulative", trace=True).orders.long()
    assert torch.equal(orders[0], torch.arange(3000)) and torch.equal(orders.sort().values, orders[:1].expand(12, -1))


def test_ten_thousand_boxes_need_nothing_square(tmp_path):
    n = 10_000
    baskets = tp.Baskets([[7 * r % 5, 13 * r % n] for r in range(12)], n)

    def use():
        result = tp.simulate(baskets, memory=2**24)
        assert sorted(result.order.tolist()) == list(range(n))
        assert result.regret()[-1] > 0
        tp.plots.heatmap(result)

    assert peak_bytes(use) < n * n / 2


def test_the_command_and_studies_take_slots(tmp_path, command):
    np.save(tmp_path / "table.npy", values := tp.streams.correlated(40, 30, dtype=torch.float64).tensor().numpy())
    for slots in ("auto", "all"):
        expected = tp.simulate(values, policy="poisson", slots=slots).mean_cost
        answer = json.loads(
            command("run", tmp_path / "table.npy", "--policy", "poisson", "--slots", slots, "--json")[1]
        )
        config = {"seeds": 1, "policy": "poisson", "slots": slots, "dtype": "float64"}
        study = tp.study(config | {"data": [{"file": str(tmp_path / "table.npy")}]}, tmp_path / slots)
        assert answer["mean_cost"] == pytest.approx(float(expected)) == study.summary["cost"][0].as_py()
    with pytest.raises(ValueError, match="unknown slots"):
        tp.simulate(values, slots=8)
