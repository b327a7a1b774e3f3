"""What each candidate of `auto` adds: the mixture's cost without it, in percent above."""

import pytest
import torch
from inputs import everything

from torchpandora.learners import auto
from torchpandora.learners.ensemble import Decision
from torchpandora.learners.hedge import AdaHedge
from torchpandora.learners.options import Options
from torchpandora.learners.protocol import as_stretch
from torchpandora.learners.strategy import Strategy
from torchpandora.problem.constraints import as_constraint
from torchpandora.problem.extras import Chunk


def excess_without_each(values, select):
    constraint = as_constraint(select, values.shape[-1])
    strategy = Strategy(Options(), constraint, torch.arange(len(values)), values.dtype, "auto")
    ensemble = strategy.ensemble
    costs = dict.fromkeys((None, *(candidate.name for candidate in ensemble.candidates)), 0)
    kept = {name: [i for i, c in enumerate(ensemble.candidates) if c.name != name] for name in costs}
    steps = {name: [ensemble.steps[i] for i in kept[name]] for name in costs}
    hedges = {name: AdaHedge(values[:, 0], steps[name], auto.HEDGE, auto.STOP.headroom) for name in costs}
    for chunk in values.split(1024, 1):
        stretch = as_stretch(strategy, Chunk(chunk, constraint))
        plans = ensemble.update(stretch, {}).plans
        for name, hedge in hedges.items():
            own = [plans[i] for i in kept[name]]
            outcome = ensemble.play(stretch, Decision(own, hedge.update(stretch, own)))
            costs[name] += float(outcome.totals.cost.nan_to_num(0, 0).sum())
        strategy.rounds += stretch.rounds
    return {name: 100 * (cost / costs[None] - 1) for name, cost in costs.items() if name}


@pytest.mark.parametrize("select", [1, 3])
def test_the_most_that_a_candidate_saves(benchmark, row, data, select):
    def run():
        generator = torch.Generator().manual_seed(0)
        for name, values in everything(data, 32):
            copies = values if values.ndim > 2 else values.expand(2 if values.numel() > 10**5 else 16, -1, -1)
            shuffled = torch.stack([rows[torch.randperm(len(rows), generator=generator)] for rows in copies])
            yield name, excess_without_each(copies, select)
            yield f"{name}, shuffled", excess_without_each(shuffled, select)

    found = benchmark.pedantic(lambda: dict(run()))
    idle = []
    for candidate in next(iter(found.values())):
        excesses = {name: excess[candidate] for name, excess in found.items()}
        where = max(excesses, key=excesses.get)
        idle += [candidate] * (excesses[where] < 1)
        row(candidate=candidate, most=excesses[where], on=where, mean=sum(excesses.values()) / len(excesses))
    if select == 1:  # the first carries the guarantee, and the second comes free with it
        assert set(idle) <= {"poisson", "cumulative"}
