import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchpandora as tp
from torchpandora.problem import randomness


def test_the_generator_is_splitmix64():
    # The first outputs of the reference implementation for the seed 0.
    words = randomness.derive(torch.tensor(0), torch.arange(2)).tolist()
    assert [word % 2**64 for word in words] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"policy": "poisson"},
        {"feedback": "bandit"},
        {"policy": "paper", "select": 2},
        {"against": "non-adaptive"},
        {"backend": "torch"},
    ],
    ids=str,
)
def test_a_result_does_not_depend_on_batch_size_chunking_or_threads(options):
    values = tp.streams.correlated(10, 40 if options.keys() & {"backend", "against"} else 150, instances=6).tensor()
    whole = tp.simulate(values, **options).cost
    assert torch.equal(tp.simulate(values[:2], **options).cost, whole[:2])
    assert torch.equal(tp.simulate(values, memory=60_000, **options).cost, whole)
    assert torch.equal(tp.simulate(values.view(2, 3, -1, 10), replicas=2, **options).cost[0].flatten(0, 1), whole)
    torch.set_num_threads(3)
    try:
        assert torch.equal(tp.simulate(values, **options).cost, whole)
    finally:
        torch.set_num_threads(1)


def test_seeds_and_replicas_differ():
    values = tp.streams.correlated(10, 50).tensor()
    runs = [
        *tp.simulate(values, policy="poisson", replicas=2).cost,
        tp.simulate(values, policy="poisson", seed=1).cost,
    ]
    assert len({tuple(run.tolist()) for run in runs}) == 3


def test_costs_are_in_the_users_units():
    values = tp.streams.correlated(8, 60).tensor()
    plain, scaled = tp.simulate(values), tp.simulate(values / 8, opening_cost=1 / 8)
    for field in ("cost", "relaxed_cost", "scenario_aware_cost", "limits"):
        assert torch.equal(getattr(plain, field), 8 * getattr(scaled, field))
    assert torch.allclose(plain.regret(), 8 * scaled.regret())


@pytest.mark.parametrize("policy", tp.POLICIES)
def test_extreme_values_are_paid_unclipped(policy):
    values = torch.tensor(
        [[1e9, 1e9 + 5, 1e30], [math.inf, 1e12, math.inf], [0, 0, 0], [math.inf] * 3] * 5, dtype=torch.float64
    )
    for some in (values, values.float(), values[:, :1], values[:1]):
        result = tp.simulate(some, policy=policy)
        assert (result.cost >= some.amin(-1) + 1).all()
        assert torch.equal(result.cost.isfinite(), some.amin(-1).isfinite())


def test_samples_estimate_the_mean_with_an_honest_standard_error():
    values = tp.streams.correlated(8, 40).tensor()
    few, many = (tp.simulate(values, policy="poisson", samples=samples, seed=samples) for samples in (200, 20_000))
    assert 0.6 < ((few.cost - many.cost) / few.cost_stderr).square().mean() < 1.8
    assert torch.equal(few.relaxed_cost, many.relaxed_cost)


def test_checkpoints_summarise_the_full_record():
    stream = tp.streams.correlated(8, 300, instances=3, cover=True)
    full, short = (tp.simulate(stream, checkpoints=ends, memory=200_000, shuffle=True) for ends in (None, [10, 100]))
    assert short.rounds.tolist() == [10, 100, 300]
    assert full.unsolvable_rounds.min() > 0
    assert torch.equal(short.unsolvable_rounds, full.unsolvable_rounds)
    assert torch.equal(short.candidate, full.candidate[:, [9, 99, 299]])
    assert torch.allclose(short.mean_cost, torch.stack([row[row.isfinite()].mean() for row in full.cost]))
    assert torch.allclose(short.regret(), full.regret()[:, [9, 99, 299]], atol=1e-5)


def test_regret_is_measured_against_the_bound_that_is_named():
    result = tp.simulate(tp.streams.correlated(30, 300), replicas=2)
    assert result.hindsight.lower < result.hindsight.upper
    for bound in ("lower", "upper"):
        assert torch.allclose(
            result.regret(bound, alpha=2)[:, -1],
            result.mean_cost - 2 * getattr(result.hindsight, bound),
            atol=1e-5,
        )


def test_every_kind_of_input_gives_the_same_run():
    values = tp.streams.planted(6, 40, dtype=torch.float64).tensor()
    baskets = tp.Baskets([row.nonzero()[:, 0].tolist() for row in values == 0], 6, dtype=torch.float64)
    expected = tp.simulate(values, shuffle=True, replicas=2).cost
    for same in (
        values.numpy(),
        values.tolist(),
        pd.DataFrame(values.numpy()),
        baskets,
        tp.read(values.numpy()),
        values.T.contiguous().T,
    ):
        assert torch.equal(tp.simulate(same, shuffle=True, replicas=2).cost, expected)


def test_a_stream_is_a_function_of_seed_instance_and_round():
    long, short = (
        tp.streams.drifting(5, rounds, instances=count, period=7).tensor() for rounds, count in ((50, 3), (20, 2))
    )
    assert torch.equal(long[:2, :20], short)
    assert not torch.equal(long[0], long[1])
    assert tp.hindsight(tp.streams.planted(12, 500, size=3), against="non-adaptive").size == 3


def test_compare_ranks_with_paired_intervals():
    stream = tp.streams.independent(12, 400)
    standings = tp.compare(stream, ["random", "weitzman", tp.Policy("cumulative", "break-even")], replicas=2)
    assert standings[-1].policy == "random"
    assert standings[-1].excess > 3 * standings[-1].excess_ci > 0
    assert standings[0].excess == 0 < standings[1].excess_ci < standings[1].ci
    assert standings[-1].mean_cost == pytest.approx(
        float(tp.simulate(stream, policy="random", replicas=2).mean_cost.mean())
    )


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        ([[0, 1], [2, math.nan]], {}, r"values\[1, 1\] is NaN"),
        ([[0, -1]], {}, "negative"),
        ([1, 2], {}, "shape"),
        (np.zeros((0, 3)), {}, "shape"),
        ([[1, 2], [3]], {}, "rectangular"),
        (np.ones((2, 2), bool), {}, "set cover"),
        ([[0, 1]], {"policy": "poison"}, "did you mean 'poisson'"),
        ([[0, 1]], {"select": 3}, "3 boxes out of 2"),
        ([[0, 1]], {"select": 1.5}, "whole number"),
        ([[0, 1]], {"select": [1, 1, 1]}, "does not fit"),
        ([[0, 1]], {"opening_cost": 0}, "opening_cost"),
        ([[0, 1]], {"step_size": -1}, "step_size"),
        ([[0, 1]], {"interval": 5}, "bandit"),
        ([[0, 1]], {"checkpoints": [5]}, "past the last round"),
        ([[0, 1]], {"against": "non-adaptive", "policy": "greedy"}, "one algorithm"),
    ],
)
def test_bad_input_names_its_cause(values, options, cause):
    with pytest.raises(ValueError, match=cause):
        tp.simulate(values, **options)
