"""The intervals of a comparison hold what they say, or carry a warning."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import torchpandora as tp

FORWARDS, BACKWARDS = tp.Plan([0, 1], [0, 0.0]), tp.Plan([1, 0], [0, 0.0])


def covers(rng, shape, chances):
    """Set cover in which the first of two boxes is the useful one with these chances, and else the second."""
    first = rng.random(shape) < chances
    return np.where(np.stack([first, ~first], -1), 0, np.inf)


def by_name(standings):
    return {standing.policy: standing for standing in standings}[str(tp.learners.policies.check_policy(FORWARDS))]


def test_over_instances_the_intervals_cover_the_truth_and_shrink():
    """An instance has a chance of its own, of mean 0.7. The plans then pay 1.3 and 1.7 on average."""
    rng = np.random.default_rng(0)

    def compared(instances):
        values = covers(rng, (instances, 100), rng.uniform(0.5, 0.9, (instances, 1)))
        return tp.compare(values, [FORWARDS, BACKWARDS], replicas=1)

    found = [compared(8) for _ in range(150)]
    assert np.mean([abs(best.mean_cost - 1.3) <= best.ci for best, _ in found]) >= 0.9
    assert np.mean([abs(other.excess - 0.4) <= other.excess_ci for _, other in found]) >= 0.9
    assert not any(standing.warning for pair in found for standing in pair)
    assert compared(128)[0].ci < np.mean([best.ci for best, _ in found]) / 3


def test_with_one_instance_the_interval_is_over_twenty_blocks():
    """Neighbouring rounds are alike, so an interval over single rounds would be seven times too narrow."""
    rng = np.random.default_rng(1)
    values = covers(rng, 1000, np.repeat(rng.random(20) < 0.7, 50))
    blocks = (1 + np.isinf(values[:, 0])).reshape(20, 50).mean(1)
    assert by_name(tp.compare(values, [FORWARDS])).ci == pytest.approx(stats.t.ppf(0.975, 19) * stats.sem(blocks))


def test_shuffled_replicas_do_not_pass_for_more_data():
    values = covers(np.random.default_rng(2), 1000, 0.7)
    plain, shuffled = (tp.compare(values, [FORWARDS], replicas=16, shuffle=own)[0] for own in (False, True))
    assert shuffled.ci == pytest.approx(plain.ci)


@pytest.mark.slow
def test_where_timeouts_decide_an_interval_covers_or_warns():
    """One round in 500 costs the first plan 2,000, and the others take a second or so."""
    rng, covered, safe = np.random.default_rng(3), [], []
    for _ in range(100):
        costs = rng.lognormal(0, 2, (600, 2)) + [2000, 0] * (rng.random((600, 1)) < 0.002)
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            own = by_name(tp.compare(np.zeros((600, 2)), [FORWARDS, BACKWARDS], replicas=1, opening_cost=costs))
        covered.append(abs(own.mean_cost - (np.e**2 + 4)) <= own.ci)
        safe.append(covered[-1] or own.warning is not None)
        assert own.warning is None or any("a few rounds" in str(warning.message) for warning in heard)
    assert np.mean(covered) < 0.9 <= np.mean(safe)


def test_the_command_says_when_a_few_rounds_decide(command, tmp_path):
    values = torch.rand(200, 2, generator=torch.Generator().manual_seed(0)) + torch.eye(200)[:, :1] * 1e4
    np.savetxt(tmp_path / "a.csv", values, delimiter=",", header="a,b", comments="")
    arguments = "compare", tmp_path / "a.csv", "--policies", "greedy,random"
    assert "Warning: a few rounds" in command(*arguments)[1]
    assert "one round makes most of the spread of its cost" in command(*arguments, "--json")[1]
