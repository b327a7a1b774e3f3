"""What each candidate of `auto` adds, the retired ones too: the mixture's cost without it, in percent above."""

import pytest
import torch
from inputs import everything

from torchpandora.learners.build import strategy_for
from torchpandora.learners.mixture import Mixture
from torchpandora.learners.options import Options
from torchpandora.learners.proposer import MEMBERS
from torchpandora.learners.strategy import Makeup
from torchpandora.problem.constraints import as_constraint
from torchpandora.problem.extras import Chunk

ALL = sorted(
    MEMBERS.keys() - {"thompson", "listener", "rate", "neighbours", "advice"}, key=lambda name: MEMBERS[name].place
)


def excess_without_each(values, select):
    constraint = as_constraint(select, values.shape[-1])
    strategy = strategy_for(Options(), constraint, torch.arange(len(values)), values.dtype, "auto", Makeup(ALL))
    costs = dict.fromkeys((None, *(candidate.name for candidate in strategy.candidates)), 0)
    kept = {name: [i for i, c in enumerate(strategy.candidates) if c.name != name] for name in costs}
    mixtures = {
        name: Mixture(values[:, 0], [strategy.candidates[i].doubt for i in kept[name]], strategy.mixture.growth)
        for name in costs
    }
    for chunk in values.split(1024, 1):
        strategy.history.append(stretch := strategy.stretch(Chunk(chunk, constraint)))
        plans = [plan for entry in strategy.entries for plan in strategy.propose(entry, stretch).plans]
        for name, mixture in mixtures.items():
            own = [plans[i] for i in kept[name]]
            choice = mixture.choose(stretch, own)
            costs[name] += float(strategy.outcome(stretch, own, choice, None).totals[..., 0].nan_to_num(0, 0).sum())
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
    for candidate in next(iter(found.values())):
        excesses = {name: excess[candidate] for name, excess in found.items()}
        where = max(excesses, key=excesses.get)
        row(candidate=candidate, most=excesses[where], on=where, mean=sum(excesses.values()) / len(excesses))
