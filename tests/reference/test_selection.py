"""The paper's selection rules, as printed, pay what its lemmas say."""

import math

import numpy as np
import pytest
from oracles import aware_cost, constraint, non_adaptive_lp, random_x

import torchpandora as tp


@pytest.mark.parametrize("seed", range(4))
def test_the_papers_selection_rule_for_one_box_pays_its_exact_expectation_and_keeps_its_lemma(seed):
    rng, factor = np.random.default_rng(seed), 3 + 2 * 2**0.5
    x, values = random_x(rng, 7), np.array([0.3, 1, 2.5, 6, 11, 25, 60])
    if seed == 3:  # the expected value is 4, and others lie just inside and outside the threshold
        x, values = np.full((7, 7), 1 / 7), np.array([4, 4, 23, 23, 23, 24, 24])
    left, expected_value = 1.0, 0.0
    for box, place in sorted(np.ndindex(7, 7), key=lambda cell: values[cell[0]] + cell[1]):
        taken = min(left, x[box, place])
        left, expected_value = left - taken, expected_value + taken * values[box]
    cheap = values <= factor * expected_value

    # Draws 2t − 1 and 2t are by the mass up to position t. Each dear box is paid for when it is first drawn.
    exact, going, unseen = 0.0, 1.0, np.ones(7)
    for draw in range(400):
        chances = x[:, : draw // 2 + 1].sum(1) / min(7, draw // 2 + 1)
        exact += going * (chances * (1 + values))[cheap].sum() + (unseen * chances)[~cheap].sum()
        going, unseen = going * (1 - chances[cheap].sum()), unseen * (1 - chances[cheap].sum() - chances)
    assert 0 < cheap.sum() < 7
    assert tp.reference.selection_cost(x, values, samples=4000) == pytest.approx(exact, rel=0.04)
    assert exact <= factor * float(tp.relaxed_cost(x, values))


def test_the_papers_selection_rule_for_k_boxes_pays_its_exact_expectation():
    """Boxes 1 and 2 are needed. Phase t = 2, 4 opens a box with 8 times its mass so far, which for a late one is εt."""
    leak, values = 0.05, np.array([math.inf, 5, 1, *[math.inf] * 5])
    first, second = 2 * leak, 4 * leak
    opened = first * (3 + 5 * first) + (1 - first) * (4 + 4 * (1 - (1 - first) * (1 - second)))
    paid = tp.reference.selection_cost((1 - leak) * np.eye(8) + leak / 8, values, 2, samples=3000)
    assert paid == pytest.approx(opened + 6, abs=0.07)


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_selection_rule_for_a_matroid_loses_nothing_at_a_permutation_in_set_cover(seed):
    order, (select, rank_of) = np.random.default_rng(seed).permutation(7), constraint("graphic", 7)
    values = np.array([0, math.inf, 0, 0, 0, math.inf, 0])
    paid = tp.reference.selection_cost(np.eye(7)[:, order], values, select, samples=20)
    assert paid == aware_cost(values, order.tolist(), rank_of) < 7


@pytest.mark.parametrize(("kind", "factor"), [("one", 1.05), ("k", 3 + 2 * 2**0.5), ("graphic", 3 + 2 * 2**0.5)])
def test_the_non_adaptive_selection_rules_keep_their_lemmas(kind, factor):
    (select, rank_of), x = constraint(kind, 6), np.array([0.9, 0.8, 0.7, 0.7, 0.3, 0.3])
    values = np.array([50, 3, 20, 1, 0, 2.0])
    paid = tp.reference.set_selection_cost(x, values, select, samples=600)
    assert 1 < paid <= factor * non_adaptive_lp(values[None], rank_of, fixed=x)
