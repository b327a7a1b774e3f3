"""A study's references and benchmarks, its summary, and sweeps of an algorithm."""

import functools
import json

import numpy as np
import pytest
from own_code import Counts, Perturbed
from scipy import stats

import torchpandora as tp

SMALL = {"seeds": 5, "n": 5, "horizon": 80, "checkpoints": 3}


def last_rows(study, policy, **more):
    frame = study.rows.to_pandas()
    for name, value in (more | {"policy": policy}).items():
        frame = frame[frame[name] == value]
    return frame[frame["round"] == frame.horizon]


@pytest.mark.parametrize("stream", ["independent", "planted"])
def test_the_optimum_as_a_reference_and_added_later(tmp_path, stream):
    settings = SMALL | {"seeds": [3, 1], "opening_cost": 2, "data": [{"stream": stream}]}
    tp.study(settings, tmp_path)
    study = tp.study(settings | {"reference": "optimum"}, tmp_path)
    values = getattr(tp.streams, stream)(5, 80, instances=4)
    expected = tp.simulate(values, opening_cost=2).regret(values.optimum(opening_cost=2))[[1, 3], -1]
    assert last_rows(study, "auto").reference_regret.tolist() == pytest.approx(expected.tolist(), abs=1e-5)
    assert not last_rows(study, "optimum").reference_regret.any()
    assert json.dumps(study.rows.to_pylist()) == json.dumps(tp.load_study(tmp_path).rows.to_pylist())


def test_paired_differences_quantiles_and_the_exponent_in_n(tmp_path):
    settings = SMALL | {"n": [4, 8, 16], "policy": ["random", "greedy"], "data": [{"stream": "correlated"}]}
    tp.study(settings | {"reference": "random"}, tmp_path)
    study = tp.study(settings | {"reference": "greedy"}, tmp_path)
    row = study.summary.to_pandas().query("policy == 'random' and n == 8").iloc[0]
    ours, theirs = (last_rows(study, policy, n=8).cost.to_numpy() for policy in ("random", "greedy"))
    low, high = stats.ttest_rel(ours, theirs).confidence_interval()
    assert (row.reference_regret, row.reference_regret_ci) == pytest.approx(((low + high) / 2, (high - low) / 2))
    assert [row.cost_q10, row.cost_q50, row.cost_q90] == pytest.approx(np.percentile(ours, [10, 50, 90]))
    means = [last_rows(study, "random", n=n).regret.mean() for n in (4, 8, 16)]
    assert row.exponent_in_n == pytest.approx(np.polyfit(np.log([4, 8, 16]), np.log(means), 1)[0])


def test_each_regret_of_the_summary_is_against_its_own_benchmark(tmp_path):
    entries = [{"stream": "switching", "period": [20, 30]}, {"stream": "correlated"}]
    settings = SMALL | {"n": 12, "seeds": 18, "playable": True, "switching": True, "policy": "greedy", "data": entries}
    summary = tp.study(settings, tmp_path).summary.to_pandas()
    result = tp.simulate(tp.streams.switching(12, 80, period=30, instances=18), policy="greedy")
    row = summary.query("period == 30").iloc[0]
    names = {
        "regret": "upper",
        "regret_vs_lower": "lower",
        "playable_regret": "playable",
        "switching_regret": "switching",
    }
    expected = {name: float(result.regret(bound)[:, -1].mean()) for name, bound in names.items()}
    assert {name: row[name] for name in names} == pytest.approx(expected, abs=1e-4)
    assert len({round(value, 2) for value in expected.values()}) == 4
    assert summary.iloc[-1].switching_regret == summary.iloc[-1].regret


def test_rows_say_when_the_lower_bound_is_loose(tmp_path, command):
    (tmp_path / "s.toml").write_text(
        'seeds = 2\nn = 24\nhorizon = 200\nselect = [1, 4]\npolicy = "random"\n[[data]]\nstream = "correlated"'
    )
    assert "the lower bound is loose" in command("study", tmp_path / "s.toml", "--out", tmp_path / "out")[1]
    assert tp.load_study(tmp_path / "out").summary["hindsight_loose"].to_pylist() == [False, True]


def test_a_study_file_sweeps_and_labels_an_algorithm(tmp_path):
    (tmp_path / "s.toml").write_text(
        """
        seeds = 2
        n = 5
        horizon = 40
        reference = "FTPL(noise=0.5)"
        policy = [
            {algorithm = "own_code:Perturbed", label = "FTPL", noise = [0.5, 9]},
            {algorithm = "auto+own_code:Perturbed", label = "FTPL", noise = 3},
            {algorithm = "own_code:Perturbed", noise = 2},
        ]
        data = [{stream = "planted"}]
        """
    )
    summary = tp.study(tmp_path / "s.toml", tmp_path / "out").summary.to_pandas().set_index("policy")
    noisy = functools.partial(functools.partial, Perturbed)
    policies = {
        "FTPL(noise=0.5)": noisy(noise=0.5),
        "FTPL(noise=9)": noisy(noise=9),
        "auto+FTPL": tp.Auto(noisy(noise=3)),
    }
    policies["own_code:Perturbed(noise=2)"] = noisy(noise=2)
    stream = tp.streams.planted(5, 40, instances=2)
    expected = {name: float(tp.simulate(stream, policy=own).mean_cost.mean()) for name, own in policies.items()}
    assert summary.cost.to_dict() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"reference": "optimal"}, "did you mean 'optimum'"),
        ({"reference": "optimum", "data": [{"stream": "switching"}]}, "no optimum"),
        ({"policy": {"algorithm": Counts, "label": "poisson"}}, "would pass for"),
        ({"policy": {"algorithm": Counts, "rate": [1, 2]}}, "rate"),
        ({"policy": {"algorithm": "auto"}}, "of your own"),
        ({"policy": [{"algorithm": own, "label": "x"} for own in (Counts, Perturbed)]}, "two policies are called 'x'"),
        ({"seeds": 3_000_000_000}, "at most 5,000,000 runs"),
        ({"checkpoints": 10**9}, "100,000,000 rows"),
    ],
)
def test_a_bad_reference_sweep_or_grid_is_refused_before_any_work(tmp_path, change, cause):
    with pytest.raises(ValueError, match=cause):
        tp.study(SMALL | {"data": [{"stream": "planted"}]} | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()
