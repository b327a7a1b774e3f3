"""Whole rounds against a POT loop, and what the default policy and a second thread change."""

import math
import time

import pytest
import torch
from peers import plain_sinkhorn_sweeps, pot_learner, residual

import torchpandora as tp

SIZES = [(256, 16), (64, 64), (32, 128)]
ROUNDS, TOL = 200, 1e-3


def rounds_of(instances, n, kind, device, rounds=ROUNDS):
    return tp.streams.correlated(n, rounds, instances=instances, cover=kind == "cover", device=device).tensor()


@pytest.mark.parametrize("kind", ["cover", "values"])
@pytest.mark.parametrize(("instances", "n"), SIZES)
def test_round_against_pot(race, row, device, instances, n, kind):
    """`poisson` has POT's step size. `auto` has every option at its default."""
    values, step = rounds_of(instances, n, kind, device), math.sqrt(math.log(n) / ROUNDS)
    (auto, poisson, plain, pot, pot_slots, pot_blocks), (_, result, _, *projected) = race(
        lambda: tp.simulate(values),
        lambda: tp.simulate(values, policy="poisson", step_size=step, tol=TOL),
        lambda: tp.simulate(values, policy="poisson", step_size=step, tol=TOL, backend="torch"),
        pot_learner(values, TOL, time.perf_counter),
        pot_learner(values, TOL, time.perf_counter, "auto"),
        pot_learner(values, TOL, time.perf_counter, "auto", blocks=True),
        rounds=2,
    )
    row(auto=pot / auto, auto_like_for_like=pot_blocks / auto, poisson_like_for_like=pot_slots / poisson)
    row(torch_like_for_like=pot_slots / plain, sweeps_of_poisson=float(result.sweeps.mean()))
    assert max(map(residual, (result.x, *projected))) <= 1.01 * TOL


TIMED = """
import time
torch.set_num_threads(1)
seconds = []
for _ in range(4):
    start, result = time.process_time(), tp.simulate(values)
    seconds.append(time.process_time() - start)
answer = min(seconds), float(result.mean_cost.mean())
"""


@pytest.mark.parametrize("kind", ["cover", "values"])
@pytest.mark.parametrize("rounds", [2000, 10_000])
@pytest.mark.parametrize(("instances", "n"), [(32, 16), (16, 64), (8, 128)])
def test_the_defaults_rounds_against_the_release(race_on_one_thread, released, row, instances, n, rounds, kind):
    values, theirs = rounds_of(instances, n, kind, "cpu", rounds), []
    theirs.append(released(TIMED, values=values))
    (ours,), (result,) = race_on_one_thread(lambda: tp.simulate(values), rounds=7)
    theirs.append(released(TIMED, values=values))
    row(speedup=min(theirs)[0] / ours, cost_ratio=float(result.mean_cost.mean()) / theirs[0][1])


@pytest.mark.parametrize("kind", ["cover", "values"])
def test_three_boxes_against_one(race_on_one_thread, row, kind):
    values = rounds_of(8, 32, kind, "cpu", 10_000)
    (three, one), _ = race_on_one_thread(lambda: tp.simulate(values, select=3), lambda: tp.simulate(values))
    row(time_ratio=three / one)


@pytest.mark.parametrize("policy", ["poisson", "auto", "paper"])
@pytest.mark.parametrize(("instances", "n"), [(512, 8), (256, 16), (128, 32), (32, 128), (1, 32)])
def test_time_of_a_round(race_on_one_thread, row, instances, n, policy):
    """For one instance, over 2,000 rounds."""
    values = rounds_of(instances, n, "values", "cpu", 2000)
    (seconds,), _ = race_on_one_thread(lambda: tp.simulate(values, policy=policy), rounds=3)
    row(ns=1e9 * seconds / instances / 2000)


@pytest.mark.parametrize("kind", ["cover", "values"])
@pytest.mark.parametrize(("instances", "rounds"), [(128, 200), (128, 2000), (1, 20_000)])
def test_bandit_against_full_feedback(race, row, device, instances, rounds, kind):
    values = rounds_of(instances, 32, kind, device, rounds)
    (bandit, full), _ = race(lambda: tp.simulate(values, feedback="bandit"), lambda: tp.simulate(values), rounds=3)
    row(time_ratio=bandit / full)


@pytest.mark.parametrize("kind", ["cover", "values"])
def test_generating_against_playing(race, row, device, kind):
    stream = tp.streams.correlated(32, 1000, instances=128, cover=kind == "cover", device=device)
    values = stream.tensor()
    (generating, playing), _ = race(stream.tensor, lambda: tp.simulate(values, policy="poisson"))
    row(time_ratio=generating / playing)


@pytest.mark.parametrize("kind", ["cover", "values"])
def test_matroids_against_k_boxes(race, row, kind):
    """The complete graph on 7 vertices, and 21 vectors in 6 dimensions. In set cover, 7 boxes in 10 are useful."""
    values = rounds_of(8, 21, "values", "cpu")
    values = (0 * values).where(values < values.quantile(0.7), math.inf) if kind == "cover" else values
    graph = tp.GraphicMatroid([(u, v) for u in range(7) for v in range(u)])
    vectors = tp.LinearMatroid(torch.randint(2, (21, 6), generator=torch.Generator().manual_seed(0)))
    (k, graphic, linear), _ = race(*(lambda s=s: tp.simulate(values, select=s) for s in (6, graph, vectors)), rounds=2)
    row(graphic=graphic / k, linear=linear / k, us_per_graphic_round=1e6 * graphic / (8 * ROUNDS))


@pytest.mark.parametrize(("instances", "n"), SIZES)
def test_two_threads_against_one(race, row, instances, n):
    values, before = rounds_of(instances, n, "cover", "cpu", 2000), torch.get_num_threads()

    def on(threads):
        torch.set_num_threads(threads)
        return tp.simulate(values, policy="poisson")

    (two, one), _ = race(lambda: on(2), lambda: on(1))
    torch.set_num_threads(before)
    row(speedup=one / two)


def test_sweeps_near_a_permutation(race, row, data):
    weka = tp.read(data / "weka-accuracy.csv", maximize=True, best_possible=1).values / 0.01
    values = weka[torch.randint(len(weka), (5000,), generator=torch.Generator().manual_seed(0))]
    step = 3.0
    _, (result,) = race(lambda: tp.simulate(values, policy="poisson", step_size=step, tol=TOL), rounds=1)
    ours, plain = float(result.sweeps.mean()), plain_sinkhorn_sweeps(values, step, TOL)
    row(
        share=ours / plain,
        sweeps=ours,
        plain_sweeps=plain,
        largest_entry_of_first_5_positions=float(result.x[:, :5].amax(0).mean()),
    )
