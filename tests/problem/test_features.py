"""Features are matched by their names, and words by what they are."""

import json
import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

import torchpandora as tp

WORDS = np.array(["ash", "beech", "cedar"])


def rounds(count, seed=0, words=(0, 1, 2)):
    """The word says which of the first three boxes serves, unless `size` is high: then the last one does."""
    rng = np.random.default_rng(seed)
    word, size = rng.choice(words, count), rng.integers(0, 2, count)
    values = np.where(np.arange(4) == np.where(size, 3, word)[:, None], 0, math.inf)
    features = pd.DataFrame({"wood": WORDS[word], "noise": rng.integers(0, 2, count), "size": 10.0 * size})
    return pd.DataFrame(values, columns=list("abcd")), features


@pytest.fixture
def learner(tmp_path):
    values, features = rounds(300)
    tp.Learner(list("abcd")).fit(values, features=features).save(tmp_path / "learner.pt")
    return tp.Learner.load(tmp_path / "learner.pt")


FORMS = {
    "frame": lambda frame: frame,
    "mapping": lambda frame: frame.to_dict("list"),
    "arrow": pa.Table.from_pandas,
    "categories": lambda frame: frame.astype({"wood": "category"}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("words", [(0, 1, 2), (1, 2), (2,)])
def test_columns_in_another_order_and_fewer_words_still_find_the_box_at_once(learner, form, words):
    values, features = rounds(40, 1, words)
    given = FORMS[form](features[["size", "wood", "noise"]])
    assert learner.feature_names == ["noise", "size", "wood = ash", "wood = beech", "wood = cedar"]
    assert learner.plan(features=given).order[:, 0].tolist() == values.to_numpy().argmin(1).tolist()
    assert learner(values, features=given).cost.tolist() == [1] * 40


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_a_live_search_takes_them_by_name(learner, form):
    assert learner.start(features=form({"size": 0, "wood": "beech", "noise": 1})).next_box() == "b"
    assert learner.start(features=form({"wood": "beech", "noise": 0, "size": 10})).next_box() == "d"


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_the_first_searches_may_overlap_and_name_them_in_any_order(feedback):
    def learned(second):
        learner = tp.Learner(2, feedback=feedback).fit(torch.zeros(70, 2))
        for search in [learner.start(features={"x": 1.0, "y": 5.0}), learner.start(features=second)]:
            search.drive(lambda box: 0.0)
        return learner.feature_names, learner.state_dict()["_extra_state"]["checksum"]

    assert learned({"y": 6.0, "x": 2.0}) == learned({"x": 2.0, "y": 6.0}) != learned({"x": 6.0, "y": 2.0})


def test_numbers_alone_and_tables_are_matched_too():
    values, features = rounds(200, words=(0,))
    features = features[["noise", "size"]]
    learner = tp.Learner(list("abcd")).fit(tp.read(values, features=features))
    for given in ({"values": tp.read(values, features=features.iloc[:, ::-1])}, {"features": features.iloc[:, ::-1]}):
        assert learner(**{"values": values} | given, learn=False).cost.tolist() == [1] * 200
    for unnamed in (features.to_numpy(), pd.DataFrame(features.to_numpy())):
        assert learner(values, features=unnamed, learn=False).cost.tolist() == [1] * 200


def test_what_it_lacks_is_refused_and_what_is_new_is_named(learner):
    values, features = rounds(5)
    for given, cause in [
        (features.drop(columns="size"), "no column 'size'"),
        (features.drop(columns="wood"), "no column 'wood'"),
        (features.assign(size="big"), "'size' holds words"),
        (features.assign(size=[(1, 2)] * 5), "numbers or words"),
    ]:
        with pytest.raises(ValueError, match=cause):
            learner(values, features=given)
    assert learner.rounds == 300
    with pytest.warns(UserWarning, match="no feature 'id', 'wood = oak'"):
        plans = learner.plan(features=features.assign(wood="oak", id=list("vwxyz")))
    plain = np.c_[features[["noise", "size"]], np.zeros((5, 3))]
    assert torch.equal(plans.order, learner.plan(features=plain).order)
    with pytest.raises(ValueError, match="free text"):
        tp.simulate(np.ones((70, 2)), features={"note": [f"run {j}" for j in range(70)]})


@pytest.mark.parametrize("words", [["1", "2", "beta"], ["False", "True", "maybe"], [None, "2.5", "none of them"]])
def test_words_that_look_like_numbers_or_are_missing_stay_the_same_words(words):
    values = np.where(np.eye(3), 0, math.inf)[np.arange(150) % 3]
    learner = tp.Learner(3).fit(values, features={"version": words * 50})
    later = [None if word is None else json.loads(word.lower()) for word in words[:2]]
    assert learner.plan(features=pd.DataFrame({"version": later})).order[:, 0].tolist() == [0, 1]


def test_the_command_and_python_share_a_learner(command, tmp_path):
    def run(name, values, features, *options):
        values.to_csv(tmp_path / f"{name}.csv", index=False)
        features.to_csv(tmp_path / f"{name}-features.csv", index=False)
        status, out, error = command(
            "run", tmp_path / f"{name}.csv", "--features", tmp_path / f"{name}-features.csv", "--json", *options
        )
        assert status == 0, error
        return json.loads(out)

    values, features = rounds(300)
    run("old", values, features[["noise", "wood", "size"]], "--save", tmp_path / "learner.pt")
    values, features = rounds(40, 1, (1, 2))
    answer = run("new", values, features[["size", "noise", "wood"]].assign(age=1), "--resume", tmp_path / "learner.pt")
    assert answer["mean_cost"] == 1
    assert any("no feature 'age'" in warning for warning in answer["warnings"])
    assert tp.Learner.load(tmp_path / "learner.pt")(values, features=features).cost.tolist() == [1] * 40
