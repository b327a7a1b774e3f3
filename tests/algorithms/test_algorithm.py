import copy
import functools
import json
import math
import sys

import numpy as np
import pytest
import torch
from oracles import KINDS, constraint, price, random_values
from own_code import Counts, Perturbed, Satisfied

import torchpandora as tp

inf, nan = math.inf, math.nan
RNG = np.random.default_rng(0)


def spy(log):
    """An algorithm that writes down all that it is handed, and then spoils it."""

    class Spy(Counts):
        def order(self, costs, available, features=None, advice=None):
            log.append(("order", *(part.clone() for part in (costs, available, features, advice) if part is not None)))
            costs.zero_(), available.zero_()
            return super().order()

        def update(self, values, costs, order):
            log.append(("update", values.clone(), costs.clone(), order.clone()))
            super().update(values)
            values.zero_(), costs.zero_()

    return Spy


def test_counts_pays_what_a_hand_calculation_gives(backend, device):
    rounds = torch.tensor([[inf, inf, 0], [inf, 0, inf], [inf, 0, 0], [0, inf, inf], [inf, 0, inf]], device=device)
    result = tp.simulate(rounds, policy=Counts, trace=True, backend=backend)
    assert result.orders.tolist() == [[0, 1, 2], [2, 0, 1], [1, 2, 0], [1, 2, 0], [1, 2, 0]]
    assert result.cost.tolist() == [3, 3, 1, 3, 1]
    assert result.order.tolist() == [1, 2, 0]
    assert result.candidates == ("Counts",)


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_pays_what_a_plain_loop_does_with_any_constraint(kind, feedback):
    (select, rank_of), charges = constraint(kind, 6), np.array([1, 2, 0.5, 1, 3, 1])
    values = random_values(np.random.default_rng(1), (30, 6), infinite=0.05)
    result = tp.simulate(values, policy=Satisfied, select=select, feedback=feedback, opening_cost=charges)
    hits, paid = np.zeros(6), []
    for row in values:
        order = np.argsort(-hits, kind="stable").tolist()
        opened = next((order[:j] for j in range(1, 6) if price(row, order[:j], rank_of) <= 3), order)
        paid.append(charges[opened].sum() + price(row, opened, rank_of))
        shown = order if feedback == "full" else opened
        hits[shown] += row[shown] == 0
    assert result.cost.tolist() == pytest.approx(paid)


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("among_experts", [False, True])
def test_it_is_shown_each_round_after_its_order_and_only_what_was_opened(feedback, among_experts):
    log, values, costs = [], torch.tensor(9 * RNG.random((20, 5))), torch.tensor(7 + RNG.random((20, 5)))
    hints = {"features": torch.tensor(RNG.random((20, 2))), "advice": torch.tensor(RNG.random((20, 5)))}
    available = torch.tensor(RNG.random((20, 5)) < 0.8) | (torch.arange(5) == 2)
    policy = tp.Auto(spy(log)) if among_experts else spy(log)
    kept = values.clone(), costs.clone(), available.clone()
    options = {"opening_cost": costs, "available": available, "feedback": feedback, "trace": True}
    result = tp.simulate(values, policy=policy, **options, **hints)
    assert all(map(torch.equal, kept, (values, costs, available)))

    updates = [place for place, entry in enumerate(log) if entry[0] == "update"]
    opened = result.orders.argsort(-1) < result.opened[:, None]
    assert len(updates) == 20 and not opened.all()
    for t, place in enumerate(updates):
        shown = available[t] if feedback == "full" else opened[t]
        _, expected, there, features, advice = log[place - 1]
        assert torch.equal(there[0], available[t])
        assert torch.equal(features[0], hints["features"][t])
        assert torch.equal(advice[0], hints["advice"][t].where(available[t], -inf))
        assert t > 0 or expected.eq(1).all()
        assert t < 8 or ((expected >= 7) & (expected <= 8)).all()
        assert not torch.isin(expected, costs[t:]).any()
        _, seen, charged, _ = log[place]
        torch.testing.assert_close(seen[0], values[t].where(shown, nan), equal_nan=True, rtol=0, atol=0)
        torch.testing.assert_close(charged[0], costs[t].where(shown, nan), equal_nan=True, rtol=0, atol=0)


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_its_stop_is_learned_unless_it_gives_one(feedback):
    """Boxes uniform on (0, 50) cost 10 with the best stop. Opening all 30 pays 31.6, and taking the first 26."""
    values = tp.streams.custom(30, 600, torch.distributions.Uniform(0, 50), instances=4)
    learned, own = (tp.simulate(values, policy=policy, feedback=feedback) for policy in (Counts, Satisfied))
    assert learned.cost[:, 300:].mean() < 11.5
    assert own.cost.mean() > 15


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_its_random_numbers_depend_on_the_seed_the_instance_and_the_round_alone(feedback):
    values, before = tp.streams.correlated(8, 60, instances=5, cover=True).tensor(), torch.get_rng_state()

    def orders(values, **options):
        return tp.simulate(values, policy=Perturbed, feedback=feedback, trace=True, **options).orders

    whole = orders(values)
    assert torch.equal(orders(values[:2, :30]), whole[:2, :30])
    assert torch.equal(orders(values, memory=60_000), whole)
    assert not torch.equal(orders(values, seed=1), whole)
    assert len(whole[:, 0].unique(dim=0)) == 5
    assert torch.equal(torch.get_rng_state(), before)


def test_its_random_numbers_have_their_distributions_and_repeat_only_by_chance():
    drawn = []

    class Draws(Counts):
        def order(self, random):
            drawn.append(torch.stack([random.uniform(50), random.uniform(50), random.normal(50)]))
            return super().order()

    tp.Learner(3, policy=Draws, batch_shape=(8,), dtype=torch.float64)(torch.zeros(8, 40, 3))
    first, second, normal = torch.stack(drawn, 1).flatten(1)
    assert len(first) == 16_000 and len(torch.cat([first, second]).unique()) > 31_900  # of 2²³, 61 pairs would meet
    assert [first.mean(), first.var(), normal.mean(), normal.var()] == pytest.approx([1 / 2, 1 / 12, 0, 1], abs=0.03)


@pytest.mark.parametrize("spoiled", [0, 4, -1, 2**32 + 3])
def test_an_order_that_is_no_permutation_is_named_by_round_and_instance(backend, device, spoiled):
    class Slips(Counts):
        def order(self):
            order = super().order()
            order[:, -1] = order[:, -1].where(self.hits[:, 0] < 6, spoiled)
            return order

    values = torch.ones(3, 9, 4, device=device)
    values[2, :, 0] = 0
    with pytest.raises(ValueError, match=r"Slips gave an order that .* round 7 \(counted from 1\) of instance 2"):
        tp.simulate(values, policy=Slips, backend=backend)


def with_methods(**methods):
    return type("Mine", (Counts,), methods)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (Counts(torch.zeros(1, 4)), "give the class, not an instance"),
        (dict, "is not a subclass of Algorithm"),
        ("own_code:Counts", "give the class itself"),
        (type("Mine", (tp.Algorithm,), {}), "Mine needs a method called order"),
        (with_methods(order=lambda self: [0, 1, 2, 3]), r"must be a tensor of shape \[1, 4\], not list"),
        (with_methods(order=lambda self: torch.arange(4)), r"must have shape \[1, 4\], not \[4\]"),
        (with_methods(order=lambda self: self.hits), "must hold whole numbers"),
        (with_methods(order=lambda self, values: values), "asks for 'values', but can be given only costs"),
        (with_methods(order=lambda self, features: features), "asks for features, but none came"),
        (with_methods(limits=lambda self, order: self.hits / 0), "a limit that is NaN, in round 1"),
    ],
)
def test_a_faulty_algorithm_is_refused_by_name(policy, cause):
    with pytest.raises(ValueError, match=cause):
        tp.simulate(torch.ones(3, 4), policy=policy)


def test_auto_follows_a_good_algorithm_and_is_not_misled_by_a_bad_one():
    class Turns(Counts):
        def __init__(self, like, step):
            super().__init__(like)
            self.step = step

        def order(self):
            return (torch.arange(16) + self.step * self.hits.sum(1, keepdim=True).long()) % 16

    values = torch.full((800, 16), inf).scatter(1, (5 * torch.arange(800) % 16)[:, None], 0.0)
    good, bad = (functools.partial(Turns, step=step) for step in (5, 3))
    result = tp.simulate(values, policy=tp.Auto(bad, good))
    assert result.candidates[-2:] == ("Turns(step=3)", "Turns(step=5)")
    assert result.cost[50:].eq(1).all()
    stream = tp.streams.correlated(16, 800, cover=True, instances=4)
    assert tp.simulate(stream, policy=tp.Auto(bad)).mean_cost.mean() < 1.01 * tp.simulate(stream).mean_cost.mean()


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("policy", [Perturbed, tp.Auto(Perturbed)], ids=["alone", "auto"])
def test_a_learner_plays_it_live_and_stored_as_simulate_does(policy, feedback, tmp_path):
    values = (
        tp.streams.correlated(6, 90, dtype=torch.float64).tensor().where(torch.tensor(RNG.random((90, 6)) < 0.8), 0)
    )
    learner = tp.Learner(6, policy=policy, feedback=feedback, dtype=torch.float64)
    paid = [learner.search(lambda box, row=row: float(row[box])).cost for row in values[:40]]
    learner.save(tmp_path / "learner.pt")
    with pytest.raises(ValueError, match=r"code of '.*Perturbed' is not stored; pass it again"):
        tp.Learner.load(tmp_path / "learner.pt")
    expected = tp.simulate(values, policy=policy, feedback=feedback).cost
    assert paid == pytest.approx(expected[:40].tolist())
    for other in copy.deepcopy(learner), tp.Learner.load(tmp_path / "learner.pt", policy=policy):
        torch.testing.assert_close(other(values[40:]).cost, expected[40:])


def test_compare_ranks_it_among_the_named_policies():
    noisy = functools.partial(Perturbed, noise=1e6)
    standings = tp.compare(tp.streams.planted(12, 300), [Counts, noisy, "poisson"])
    assert [standing.policy for standing in standings][-1] == "Perturbed(noise=1000000.0)"
    assert "Counts" in [standing.policy for standing in standings]


def test_the_command_imports_it_only_when_it_is_named(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("import own_code\nclass Mine(own_code.Counts): pass\n")
    (tmp_path / "baskets.txt").write_text("c\nb\nb,c\na\nb\n")
    status, output, error = command("run", "baskets.txt", "--policy", "mine:Mine", "--save", "a.pt", "--json")
    assert status == 0, error
    assert json.loads(output)["policy"] == "Mine"
    del sys.modules["mine"]
    status, _, error = command("run", "baskets.txt", "--resume", "a.pt")
    assert status and "'Mine' is not stored" in error and "mine" not in sys.modules
    for line in (
        ("run", "--resume", "a.pt", "--policy", "mine:Mine", "--report", "a.html"),
        ("compare", "--policies", "random,mine:Mine,auto+mine:Mine", "--report", "b.html"),
    ):
        status, output, error = command(line[0], "baskets.txt", *line[1:])
        assert status == 0, error
    assert "auto+Mine" in output
    for name, cause in ("mine:Other", "nothing called 'Other'"), ("yours:Mine", "cannot import 'yours'"):
        assert cause in command("run", "baskets.txt", "--policy", name)[2]
    del sys.modules["mine"]
