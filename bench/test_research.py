"""A researcher's own algorithm and adversary, and the regret that can tend to 0."""

import pytest
import torch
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
def test_the_rate_of_playable_regret(benchmark, row, tmp_path, stream):
    config = {"seeds": 32, "n": 8, "horizon": [1000, 4000, 16000, 64000], "playable": True}
    cells = benchmark.pedantic(tp.study, (config | {"data": [{"stream": stream}]}, tmp_path)).summary.to_pylist()
    row(**{str(cell["horizon"]): cell["playable_regret"] for cell in cells}, exponent=cells[0]["playable_exponent"])


@pytest.mark.parametrize("n", [16, 64, 128])
def test_the_adversary_that_hides_the_useful_boxes(benchmark, row, n):
    stream = tp.streams.reactive(n, 4000, hide, instances=4)
    results = benchmark.pedantic(lambda: {p: tp.simulate(stream, policy=p) for p in ("greedy", "poisson", "auto")})
    auto = results["auto"]
    costs = {policy: float(result.mean_cost.mean()) for policy, result in results.items()}
    early, ratio = auto.cost[:, :400].mean(), (auto.mean_cost / auto.hindsight.lower).max()
    row(**costs, auto_over_the_lower_bound=float(ratio), auto_in_the_first_400_rounds=float(early))
