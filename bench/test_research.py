"""A researcher's own algorithm and adversary, and the regret that can tend to 0."""

import warnings

import numpy as np
import pytest
import torch
from counting import peak_bytes
from own_code import Counts, hide

import torchpandora as tp


def bare_loop(values):
    """Sort, play and update, for set cover."""
    hits, costs = torch.zeros_like(values[:, 0]), []
    for row in values.unbind(1):
        useful = row == 0
        order = hits.argsort(dim=-1, descending=True, stable=True)
        costs.append(useful.gather(-1, order).byte().argmax(-1) + 1)
        hits += useful
    return torch.stack(costs, 1)


def test_an_algorithm_over_a_bare_torch_loop(race_on_one_thread, row):
    values = tp.streams.planted(32, 200, instances=4096).tensor()
    (ours, bare), (result, costs) = race_on_one_thread(
        lambda: tp.simulate(values, policy=Counts), lambda: bare_loop(values), rounds=3
    )
    assert torch.equal(result.cost, costs.float())
    row(time_ratio=ours / bare)


@pytest.mark.parametrize("stream", ["independent", "correlated"])
def test_the_rate_of_regret_against_the_optimum(benchmark, row, tmp_path, stream):
    config = {"seeds": 32, "n": 8, "horizon": [250, 1000, 4000, 16000, 64000], "reference": "optimum"}
    summary = benchmark.pedantic(tp.study, (config | {"data": [{"stream": stream}]}, tmp_path)).summary.to_pylist()
    cells = [cell for cell in summary if cell["policy"] == "auto"]
    row(**{str(cell["horizon"]): cell["reference_regret"] for cell in cells}, exponent=cells[0]["reference_exponent"])
    assert all(cell["reference_regret"] > 0 for cell in cells) and cells[0]["reference_exponent"] <= -0.4


@pytest.mark.parametrize("cover", [False, True])
def test_the_share_of_the_lower_bound_that_is_kept(benchmark, row, cover):
    """On 1,000 rounds of 30 boxes, in the worst of 16 instances."""
    values = tp.streams.correlated(31, 1000, instances=16, cover=cover).tensor()
    there = torch.ones(1000, 30, dtype=torch.bool)
    there[500, 4:] = False

    def lower(n, **given):
        return tp.hindsight(values[..., :n], time_limit=0, **given).lower

    plain = benchmark.pedantic(lower, (30,))
    values[..., 30] = torch.inf
    kept = {"absences_in_one_round": lower(30, available=there), "a_dear_box": lower(31, opening_cost=[1] * 30 + [1e6])}
    row(**(kept := {name: float((bound / plain).min()) for name, bound in kept.items()}))
    assert min(kept.values()) >= 0.97


@pytest.mark.parametrize("rounds", [20, 100])
def test_both_bounds_for_1000_short_instances_of_set_cover(race_on_one_thread, row, rounds):
    """Twenty boxes are enumerated only in a small batch. The peer is 21 boxes, which never are."""

    def solver(n):
        values = tp.streams.correlated(n, rounds, instances=1000, cover=True).tensor()
        return lambda: tp.hindsight(values, time_limit=0, memory=2**26)

    (ours, wider), _ = race_on_one_thread(solver(20), solver(21), rounds=3)
    row(seconds=ours, over_21_boxes=ours / wider, share_of_its_memory=(peak := peak_bytes(solver(20)) / 2**26))
    assert peak <= 1


@pytest.mark.parametrize("rounds", [300, 3000])
def test_intervals_on_resamples_of_solvers_runtimes(benchmark, row, data, rounds):
    """QF_NIA. The truth is the mean difference over all the resamples."""
    case, rng = np.load(data / "corpus" / "QF_NIA.npz"), np.random.default_rng(0)

    def resampled():
        index = rng.integers(len(case["costs"]), size=rounds)
        values, costs = np.where(case["useful"][index], 0, np.inf), case["costs"][index]
        best, other = tp.compare(values, ["auto", "greedy"], opening_cost=costs)
        return other.excess * (1 if best.policy == "greedy" else -1), other.excess_ci, other.warning is not None

    with warnings.catch_warnings(action="ignore"):
        difference, width, warned = np.array(benchmark.pedantic(lambda: [resampled() for _ in range(200)])).T
    covered = abs(difference - difference.mean()) <= width
    row(covered=covered.mean(), warned=warned.mean(), either=(either := np.maximum(covered, warned).mean()))
    assert either >= 0.9


@pytest.mark.parametrize("n", [16, 64, 128])
def test_the_adversary_that_hides_the_useful_boxes(benchmark, row, n):
    stream = tp.streams.reactive(n, 4000, hide, instances=4)
    results = benchmark.pedantic(lambda: {p: tp.simulate(stream, policy=p) for p in ("greedy", "poisson", "auto")})
    auto = results["auto"]
    costs = {policy: float(result.mean_cost.mean()) for policy, result in results.items()}
    early, ratio = auto.cost[:, :400].mean(), (auto.mean_cost / auto.hindsight.lower).max()
    row(**costs, auto_over_the_lower_bound=float(ratio), auto_in_the_first_400_rounds=float(early))
    assert ratio <= 4
