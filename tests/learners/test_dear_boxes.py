"""A box that is known to cost far more than it could save is left alone, and does not disturb the rest."""

import pytest
import torch

import torchpandora as tp
from torchpandora.learners import auto
from torchpandora.learners.hedge import AdaHedge, adahedge
from torchpandora.learners.protocol import as_stretch
from torchpandora.problem.extras import Chunk
from torchpandora_kernels.arguments import HedgeState

VALUES = 10 * torch.rand(8, 300, 7, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_the_first_round_does_not_open_it(backend, device, feedback):
    values = torch.full((4, 3), 5.0, device=device)
    played = tp.simulate(values, opening_cost=[1, 1, 1e6], feedback=feedback, backend=backend, replicas=8)
    assert played.cost.max() <= 7


@pytest.mark.parametrize("cost", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("select", [1, 2])
@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_a_run_costs_what_it_does_without_the_box_although_that_holds_the_least(cost, select, feedback):
    values = torch.cat([VALUES[..., :1] / 10, VALUES[..., 1:]], -1)
    with_it = tp.simulate(values, select=select, opening_cost=[cost] + [1] * 6, feedback=feedback).mean_cost.mean()
    without = tp.simulate(values[..., 1:], select=select, feedback=feedback).mean_cost.mean()
    assert abs(with_it / without - 1) < 0.05


@pytest.mark.parametrize("costs", [[1.0] * 7, [0.1, 6, 1, 3, 0.5, 9, 2]])
@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_only_a_round_that_explores_opens_a_box_that_costs_more_than_the_price_in_hand(costs, feedback):
    played = tp.simulate(VALUES, opening_cost=costs, feedback=feedback, trace=True)
    order = played.orders.long()
    wasted = VALUES.gather(-1, order).cummin(-1).values[..., :-1] < torch.tensor(costs)[order][..., 1:] - 1e-5
    opened = torch.arange(1, 7) < played.opened[..., None]
    assert not (wasted & opened)[slice(None) if feedback == "full" else ~played.explored].any()


def test_exploring_keeps_to_its_share_of_what_is_paid():
    played = tp.simulate(VALUES[0], opening_cost=[300] + [1] * 6, feedback="bandit", replicas=2000)
    assert 0 < played.spent[played.explored].sum() < 0.06 * played.spent.sum()


def test_one_huge_cost_does_not_slow_the_mixture():
    """The good box changes every 25 rounds, so the mixture must turn to a candidate that forgets."""
    values = torch.full((2000, 12), torch.inf).scatter(1, (torch.arange(2000) // 25 % 11)[:, None], 0)
    costs = torch.ones(2000, 12)
    usual = tp.simulate(values, opening_cost=costs).cost[1000:].mean()
    costs[:8, 11] = 1e9
    values[:8] = values[:8].roll(10, 1)
    assert tp.simulate(values, opening_cost=costs).cost[1000:].mean() < 1.3 * usual


def test_one_candidates_huge_loss_does_not_keep_adahedge_from_choosing_between_the_others():
    stretch = as_stretch(strategy := tp.Learner(7).strategy, Chunk(VALUES[:1], strategy.constraint))
    losses = torch.tensor([1.0, 0, 0]).repeat(1, 300, 1)
    losses[0, 0, 2] = 1e9
    hedge = AdaHedge(VALUES[:1, 0], [0, 0, 0], auto.HEDGE, 8)
    assert (adahedge(hedge.as_tuple(HedgeState), losses, stretch, hedge.settings)[0, 100:] == 1).all()
