"""Costs that vary by round: what the default policy pays on solvers' runtimes, and how long it takes."""

import functools
import itertools
from statistics import geometric_mean
from unittest import mock

import numpy as np
import plain_rules
import pytest
import torch
from inputs import CORPUS, SETTINGS, corpus_case

import torchpandora as tp
from torchpandora.learners import auto

FAMILIES = [("QF_",), ("CPMP",), ("GLUHACK", "SAT11"), ("MAXSAT",), ("MIP",), ("QBF",)]
REPLICAS = 16
NOISES = (0, 0.3, 1)
# What the manual claims of the ratios to the best plain rule: the most for their geometric mean, and for any case.
MOST = {"full": (1.02, 1.1), "features": (1.03, 1.35), "bandit": (1.02, 1.5), "both": (1.06, 1.55)}


@functools.cache
def plain_costs(data, name, setting):
    """{rule: its mean cost}, for every plain rule that could be played in a setting, if only by ignoring features."""
    given = corpus_case(data, name, setting)
    parts = [given["values"] == 0, given["opening_cost"].astype(float)]
    parts += [given["features"].astype(float)] if "features" in given else []
    solvable = parts[0].any(-1)
    # Like the library, the rules that keep running sums skip the rounds that nothing solves.
    once = [part[None, solvable] for part in parts]
    replicated = [part.repeat(REPLICAS, 0) for part in once]
    if setting == "full":
        paid = {"greedy": plain_rules.greedy(*parts)[solvable], "hit rate": plain_rules.ridge(*once)}
    elif setting == "features":
        paid = {f"neighbours {floor}": plain_rules.neighbours(*parts, floor)[solvable] for floor in (1, 0.1)}
        paid["ridge"] = plain_rules.ridge(*once)
    else:
        rule = "hit rate" if setting == "bandit" else "ridge"
        paid = {f"{rule} {noise}": plain_rules.ridge(*replicated, bandit=True, noise=noise) for noise in NOISES}
        paid |= {"Thompson": plain_rules.thompson(*replicated)} if setting == "bandit" else {}
    blind = {"features": "full", "both": "bandit"}.get(setting)
    return {rule: float(own.mean()) for rule, own in paid.items()} | (plain_costs(data, name, blind) if blind else {})


def mean_cost(data, name, setting, replicas):
    return float(tp.simulate(**corpus_case(data, name, setting), replicas=replicas).mean_cost.mean())


def ratios(data, setting):
    """The mean cost of 4 replicas of each case, over the best plain rule's."""
    return {name: mean_cost(data, name, setting, 4) / min(plain_costs(data, name, setting).values()) for name in CORPUS}


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_corpus_over_the_best_plain_rule(benchmark, row, data, setting):
    """The best rule is picked afterwards, for each case apart. The one rule is the best on geometric average."""
    ours = benchmark.pedantic(lambda: {name: mean_cost(data, name, setting, REPLICAS) for name in CORPUS})
    theirs = {name: plain_costs(data, name, setting) for name in CORPUS}
    found = {name: ours[name] / min(theirs[name].values()) for name in CORPUS}
    for name, own in theirs.items():
        row(case=name, auto=ours[name], ratio=found[name], rule=min(own, key=own.get), **own)
    over = {rule: geometric_mean(ours[name] / theirs[name][rule] for name in CORPUS) for rule in theirs[CORPUS[0]]}
    mean, worst, one_rule = geometric_mean(found.values()), max(found.values()), max(over, key=over.get)
    row(geometric_mean=mean, worst=worst, one_rule=one_rule, over_one_rule=over[one_rule])
    assert mean <= MOST[setting][0] and worst <= MOST[setting][1]


@pytest.mark.parametrize("setting", ["full", "features"])
def test_priors_chosen_without_a_family(benchmark, row, data, setting):
    """Each family of problems gets the mixture's settings that are best on the others."""

    def run():
        for eagerness, handicap, power in itertools.product((1, 4, 16), (1 / 16, 1 / 4), (1, 2)):
            tuning = auto.VARYING_HEDGE._replace(eagerness=eagerness, handicap=handicap, prior_power=power)
            with mock.patch.object(auto, "EDITION", auto.EDITION._replace(varying_hedge=tuning)):
                yield ratios(data, setting)

    grid, held_out = benchmark.pedantic(lambda: [*run()]), {}
    for family in FAMILIES:
        others = [name for name in CORPUS if not name.startswith(family)]
        best = min(grid, key=lambda found: geometric_mean(found[name] for name in others))
        held_out |= {name: best[name] for name in CORPUS if name not in others}
    everywhere = [geometric_mean(found.values()) for found in grid]
    row(held_out=geometric_mean(held_out.values()), worst_case=max(held_out.values()), worst_setting=max(everywhere))
    assert geometric_mean(held_out.values()) <= MOST[setting][0]


@pytest.mark.parametrize("setting", ["full", "bandit"])
def test_features_that_are_noise(benchmark, row, data, setting):
    """Over 16 random orders of the rounds, since a timeout or two decides any one."""

    def run():
        rng = np.random.default_rng(0)
        for name in CORPUS:
            arguments = corpus_case(data, name, setting)
            orders = rng.random((16, len(arguments["values"]))).argsort(-1)
            arguments |= {key: arguments[key][orders] for key in ("values", "opening_cost")}
            noisy, plain = (tp.simulate(**arguments, features=f) for f in (rng.normal(size=(*orders.shape, 32)), None))
            yield float(noisy.mean_cost.mean() / plain.mean_cost.mean())

    found = benchmark.pedantic(lambda: [*run()])
    row(geometric_mean=geometric_mean(found), worst=max(found))
    assert geometric_mean(found) <= 1.02 and max(found) <= 1.1


def test_bandit_play_after_a_change(benchmark, row):
    """Box 3 of 10 is the good one for 40,000 rounds, and then box 8."""
    chances = torch.full((32, 45_000, 10), 0.1)
    chances[:, :40_000, 3] = chances[:, 40_000:, 8] = 0.9
    values = 5.0 * (torch.rand(chances.shape, generator=torch.Generator().manual_seed(0)) >= chances)
    costs = torch.arange(1, 11) / 10
    bandit, full = benchmark.pedantic(
        lambda: [
            tp.simulate(values, opening_cost=costs, feedback=f).cost[:, 41_000:].mean(1) for f in ("bandit", "full")
        ]
    )
    row(over_full_feedback=float(bandit.mean() / full.mean()), worst_instance=float((bandit / full).max()))
    assert (bandit <= 1.05 * full).all()


TIMED = """
import time
torch.set_num_threads(1)
seconds = []
for _ in range(3):
    start, result = time.process_time(), tp.simulate(**arguments)
    seconds.append(time.process_time() - start)
answer = min(seconds)
"""


@pytest.mark.parametrize("feedback", ["full", "bandit"])
@pytest.mark.parametrize("extras", ["none", "costs", "costs and features"])
@pytest.mark.parametrize("instances", [1, 8])
def test_time_over_the_release(race_on_one_thread, released, row, instances, extras, feedback):
    """4,096 rounds of 32 boxes, with 32 features."""
    values = tp.streams.correlated(32, 4096, instances=instances, cover=True).tensor()
    costs, features = torch.rand(2, *values.shape, generator=torch.Generator().manual_seed(0))
    arguments = {"values": values, "feedback": feedback}
    arguments |= {"opening_cost": costs * torch.arange(1, 33)} if "costs" in extras else {}
    arguments |= {"features": features} if "features" in extras else {}
    (ours,), _ = race_on_one_thread(lambda: tp.simulate(**arguments), rounds=3)
    row(time_ratio=ours / released(TIMED, arguments=arguments))
