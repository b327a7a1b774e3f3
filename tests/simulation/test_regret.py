"""Regret against a plan, another run, a stream's optimum, and the best order for each segment."""

import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import brute_force, constraint, random_values
from scipy.integrate import quad
from scipy.optimize import brentq

import torchpandora as tp
from torchpandora.simulation import streams
from torchpandora.simulation.optimum import exponential_indices

INF = math.inf


def true_means(stream):
    """Of an independent stream's exponential boxes, by way of the qualities that generate it."""
    fixed = streams.derive(streams._keys(stream._key, torch.arange(stream.shape[0])), 0)
    return 3 / streams._qualities(fixed, 0, stream.shape[-1], stream.dtype)[:, 0].double().numpy()


def weitzmans_cost(means, costs):
    """The mean of min_i max(value_i, σ_i), which is what the best policy pays (Kleinberg, Waggoner and Weyl)."""
    indices = np.array(
        [brentq(lambda s, m=m, c=c: s + m * np.expm1(-s / m) - c, 0, 1e4) for m, c in zip(means, costs, strict=True)]
    )
    edges = [0, *sorted(indices), INF]
    return sum(quad(lambda t: np.exp(-(t / means)[indices <= t].sum()), *pair)[0] for pair in itertools.pairwise(edges))


@given(st.floats(1e-3, 1e3), st.floats(0, 1e4))
def test_a_reservation_value_gains_just_its_cost(mean, cost):
    index = float(exponential_indices(*torch.tensor([mean, cost], dtype=torch.float64)))
    assert index + mean * math.expm1(-index / mean) == pytest.approx(cost, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("costs", [1.0, [0.2, 3, 1, 0.5, 2, 1]], ids=["equal", "unequal"])
def test_the_optimum_has_no_regret_and_pays_weitzmans_closed_form(costs):
    stream = tp.streams.independent(6, 100_000, instances=3, seed=5)
    assert stream.tensor().mean(1).numpy() == pytest.approx(true_means(stream), rel=0.02)
    best = stream.optimum(opening_cost=costs)
    result = tp.simulate(stream, policy=best, opening_cost=costs)
    assert best.exact and "optimal" in repr(pickle.loads(pickle.dumps(best)))
    assert result.regret(best).abs().max() < 1e-5
    expected = np.array([weitzmans_cost(means, np.broadcast_to(costs, 6)) for means in true_means(stream)])
    assert (np.abs(result.mean_cost.numpy() - expected) < 4 * result.cost.std(-1).numpy() / 100_000**0.5).all()


def test_in_set_cover_the_optimum_is_the_best_order_of_a_long_run():
    stream, costs = tp.streams.independent(5, 200_000, cover=True, instances=2), [1, 2, 0.5, 1.5, 3]
    best = stream.optimum(opening_cost=costs)
    assert best.exact
    assert tp.simulate(stream, policy=best, opening_cost=costs).regret()[:, -1].max() < 2e-3


@pytest.mark.parametrize(
    ("make", "select"),
    [
        (tp.streams.correlated, 1),
        (tp.streams.independent, 2),
        (
            lambda *size, **more: tp.streams.custom(
                *size, torch.distributions.Exponential(torch.arange(1.0, 7) / 20), **more
            ),
            1,
        ),
    ],
    ids=["correlated", "two boxes", "custom"],
)
def test_other_optima_are_fitted_to_fresh_rounds_and_say_so(make, select):
    stream = make(6, 2000, instances=2)
    best = stream.optimum(select, rounds=2000)
    assert not best.exact and "2,000 fresh rounds" in best.method
    assert not torch.equal(best.limits, tp.fit_plan(stream, select).limits)
    assert all(map(torch.equal, make(6, 5).optimum(select, rounds=2000), (part[0] for part in best)))
    result = tp.simulate(stream, select=select, policy=best)
    assert (result.regret("playable")[:, -1] > 0).all() and (result.regret("playable")[:, -1] < 0.3).all()


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        (lambda: tp.streams.switching(4, 10), "switching regret"),
        (lambda: tp.streams.drifting(4, 10), "changes"),
        (lambda: tp.streams.adversarial(4, 3), "adversary"),
        (lambda: tp.streams.reactive(4, 3, lambda orders: None), "adversary"),
        (lambda: tp.streams.custom(4, 3, lambda like, rounds: like + rounds[:, None]), "numbers of the rounds"),
    ],
)
def test_a_stream_whose_rounds_are_not_alike_has_no_optimum(stream, cause):
    with pytest.raises(ValueError, match=cause):
        stream().optimum()


@pytest.mark.parametrize("options", [{}, {"replicas": 2, "shuffle": True}, {"checkpoints": 4, "select": 2}], ids=str)
def test_regret_against_a_plan_or_a_run_is_the_difference_of_their_costs(options):
    values = tp.streams.correlated(5, 60, instances=3).tensor()
    options = options | {"opening_cost": [1, 2, 3, 1, 0.5], "available": torch.arange(900).view(3, 60, 5) % 7 > 0}
    result = tp.simulate(values, **options)
    for plan in (tp.Plan([4, 3, 2, 1, 0], [2.0, 4, 6, 8, 9]), tp.Plan(result.order, result.limits)):
        played = tp.simulate(values, policy=plan, **options)
        assert torch.allclose(result.regret(plan), result.regret(played), atol=1e-4)
        assert torch.allclose(result.regret(plan, alpha=2)[..., -1], result.mean_cost - 2 * played.mean_cost, atol=1e-4)


def test_a_plan_may_name_the_boxes_and_a_run_may_have_more_checkpoints():
    table = tp.Table(torch.tensor([[0, 5.0], [7, 0], [0, 0]]), ["a", "b"], "")
    result, plan = tp.simulate(table, checkpoints=[2], replicas=2), tp.Plan(["b", "a"], [0, INF])
    assert (result.regret(plan)[..., -1] - result.mean_cost).tolist() == pytest.approx([-4 / 3] * 2)
    assert torch.allclose(result.regret(tp.simulate(table, policy=plan)), result.regret(plan))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"values": tp.streams.correlated(4, 20, seed=1)}, "values differ"),
        ({"values": tp.streams.correlated(4, 21)}, "shape"),
        ({"opening_cost": 2}, "opening costs differ"),
        ({"select": 2}, "selects otherwise"),
        ({"shuffle": True}, "another order"),
        ({"replicas": 3}, "3 replicas"),
        ({"checkpoints": 3}, "same checkpoints"),
    ],
)
def test_a_run_on_other_rounds_is_no_benchmark(change, cause):
    given = {"values": tp.streams.correlated(4, 20), "policy": "random"}
    with pytest.raises(ValueError, match=cause):
        tp.simulate(**given).regret(tp.simulate(**given | change))


@given(st.integers(0, 10**6), st.sets(st.integers(1, 11), max_size=4), st.sampled_from(["one", "k"]))
def test_switching_regret_is_against_the_best_order_of_each_segment(seed, cuts, kind):
    (select, rank_of), ends = constraint(kind, 4), [*sorted(cuts), 12]
    values = np.stack([random_values(np.random.default_rng([seed, own]), (12, 4), False, 0) for own in range(2)])
    result = tp.simulate(values, select=select, policy="random", checkpoints=3)
    pieces = list(itertools.pairwise([0, *ends]))
    best = [
        sum(brute_force(own[a:b], rank_of, "partially-adaptive")[0] * (b - a) for a, b in pieces) / 12 for own in values
    ]
    for bound in ("switching", "lower"):
        assert (result.mean_cost - result.regret(bound, segments=ends)[:, -1]).tolist() == pytest.approx(best)


def test_a_stream_knows_its_segments():
    result = tp.simulate(tp.streams.switching(8, 2000, period=500, cover=True, instances=4))
    own = result.regret("switching")
    for segments in (4, [500, 1000, 1500]):
        assert torch.allclose(own, result.regret(segments=segments), equal_nan=True)
    assert result.regret()[:, -1].mean() < 0 < own[:, -1].min()
    with pytest.raises(ValueError, match="needs segments="):
        tp.simulate(tp.streams.independent(4, 9)).regret("switching")
    with pytest.raises(ValueError, match="past the last"):
        result.regret(segments=[3000])
    with pytest.raises(ValueError, match="shuffled"):
        tp.simulate(tp.streams.switching(4, 9), shuffle=True).regret("switching")


@pytest.mark.slow
def test_the_defaults_regret_against_the_optimum_is_positive_at_every_horizon():
    stream = tp.streams.independent(8, 64_000, instances=32)
    result = tp.simulate(stream, checkpoints=[250 * 2**power for power in range(9)])
    regret = result.regret(stream.optimum()).mean(0)
    assert (regret > 0).all() and (regret.diff() < 0).all()
