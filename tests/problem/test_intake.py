"""Values are matched by name, and what is no value is refused."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchpandora as tp


def test_a_series_and_a_mapping_are_matched_by_name():
    row = {"c": 0.0, "a": 9.0, "b": math.inf}
    for given in (pd.Series(row), row, {name: [value] for name, value in row.items()}):
        assert tp.Learner(list("abc"))(given, trace=True).selected.tolist() == [[False, False, True]]
    assert tp.Learner(list("abc"))(pd.Series([0, 9, 9.0]), trace=True).selected.tolist() == [[True, False, False]]
    with pytest.raises(ValueError, match="no box 'z'"):
        tp.Learner(list("abc"))(pd.Series({"a": 1, "b": 1, "z": 1.0}))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (np.ma.masked_equal([[0, 5.0]], 0), "masked"),
        ([np.ma.masked_equal([0, 5.0], 0)], "masked"),
        ([[np.False_, 5.0]], "True or False"),
        ([[False, 5]], "True or False"),
        (pd.DataFrame({"a": [False], "b": [5.0]}), "True or False"),
        (pd.DataFrame({"a": pd.array([None], "Float64"), "b": [5.0]}), "NaN"),
    ],
)
def test_what_is_not_a_value_is_refused(given, cause):
    for call in (tp.simulate, tp.hindsight, tp.Learner(2), lambda data: tp.relaxed_cost(torch.eye(2), data)):
        with pytest.raises(ValueError, match=cause):
            call(given)


def test_values_that_overflow_in_units_of_the_opening_cost_stay_solvable():
    large = torch.tensor([[1e30, 2e30], [3e30, math.inf]])
    assert tp.simulate(large, opening_cost=1e-9).cost.tolist() == pytest.approx([1e30, 3e30])
    assert float(tp.simulate(large[:1] * 1.5e8, select=2).cost) == pytest.approx(4.5e38)
    assert float(tp.hindsight(large, opening_cost=1e-9).upper) == pytest.approx(2e30)
    for learner, given in ((tp.Learner(2, opening_cost=1e-9), large), (tp.Learner(2), large.double() * 1e20)):
        with pytest.raises(ValueError, match="use float64"):
            learner(given)
