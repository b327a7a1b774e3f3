"""Whole rounds against a POT loop, and what the default policy and a second thread change."""

import math
import time

import pytest
import torch
from peers import plain_sinkhorn_sweeps, pot_learning_steps, residual

import torchpandora as tp

SIZES = [(256, 16), (64, 64), (32, 128)]
ROUNDS, TOL = 200, 1e-3


def rounds_of(instances, n, kind, device, rounds=ROUNDS):
    return tp.streams.correlated(n, rounds, instances=instances, cover=kind == "cover", device=device).tensor()


def faster_method(values, step):
    def seconds(method):
        start = time.perf_counter()
        x = pot_learning_steps(values[:, :20], step, TOL, method)
        return time.perf_counter() - start if residual(x) <= 2 * TOL else math.inf

    return min(("log_sinkhorn", "sinkhorn"), key=seconds)


@pytest.mark.parametrize("kind", ["cover", "values"])
@pytest.mark.parametrize(("instances", "n"), SIZES)
def test_round_against_pot(race, row, device, instances, n, kind):
    values, step = rounds_of(instances, n, kind, device), math.sqrt(math.log(n) / ROUNDS)
    method = faster_method(values, step)
    (ours, pot), (result, x) = race(
        lambda: tp.simulate(values, policy="poisson", step_size=step, tol=TOL),
        lambda: pot_learning_steps(values, step, TOL, method),
        rounds=3,
    )
    start = time.perf_counter()
    float(tp.simulate(values, policy="poisson", step_size=step, tol=TOL, backend="torch").cost[0, -1])
    plain = time.perf_counter() - start
    row(
        speedup=pot / ours,
        torch_speedup=pot / plain,
        us_per_round=1e6 * ours / (instances * ROUNDS),
        pot_method=method,
    )
    row(sweeps=float(result.sweeps.mean()), residual=residual(result.x), pot_residual=residual(x))


@pytest.mark.parametrize("kind", ["cover", "values"])
@pytest.mark.parametrize(("instances", "n"), SIZES)
def test_auto_against_poisson(race, row, device, instances, n, kind):
    values = rounds_of(instances, n, kind, device)
    (auto, poisson), _ = race(lambda: tp.simulate(values), lambda: tp.simulate(values, policy="poisson"))
    row(time_ratio=auto / poisson)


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
