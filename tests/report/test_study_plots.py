"""A study's figures fit a paper's column, and can be read."""

import itertools

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from own_code import Perturbed

import torchpandora as tp
from torchpandora.report.looks import looks
from torchpandora.report.study_tables import slopes


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    sweep = {
        "algorithm": Perturbed,
        "label": "$follow the perturbed leader, by a long name$",
        "noise": list(range(1, 9)),
    }
    grid = {"seeds": 3, "n": [4, 6], "horizon": [10, 11, 12, 20, 40], "checkpoints": 4}
    grid |= {"policy": ["auto", "poisson", "paper", "random", sweep], "data": [{"stream": "planted"}]}
    return tp.study(grid, tmp_path_factory.mktemp("study"))


def boxes(texts):
    return [text.get_window_extent() for text in texts if text.get_text() and text.get_visible()]


@pytest.mark.parametrize("plot", ["study_rates", "study_regret"])
def test_twelve_policies_with_long_names(study, plot):
    figure = getattr(tp.plots, plot)(study)
    FigureCanvasAgg(figure).draw()
    assert figure.get_figwidth() <= 3.5
    assert [ax.get_title() for ax in figure.axes] == ["planted, n = 4", "planted, n = 6"]
    legend = figure.legends[0].get_window_extent()
    assert legend.height < figure.bbox.height / 3 and 0 <= legend.x0 < legend.x1 <= figure.bbox.width
    drawn = [
        [(line.get_color(), line.get_marker()) for line in ax.lines if line.get_marker() != "None"]
        for ax in figure.axes
    ]
    assert drawn[0] == drawn[1] and [len(set(own)) for own in zip(*drawn[0], strict=True)] == [12, 12]
    for ax in figure.axes:
        for texts in (ax.get_xticklabels(which="both"), ax.get_yticklabels(which="both"), ax.texts):
            assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes(texts), 2))


@pytest.mark.parametrize("together", [False, True])
def test_an_axis_of_rates_has_one_quantity(study, together):
    summary = study.summary.to_pandas().query("policy == 'poisson' and n == 4")
    colour = looks(["poisson"])["poisson"].colour
    for bound, label in ((None, "regret"), ("relaxed", "relaxed regret")):
        ax = tp.plots.study_rates(study, ax=Figure().subplots() if together else None, bound=bound).axes[0]
        shown = next(line for line in ax.lines if line.get_color() == colour).get_ydata()
        assert (ax.get_ylabel(), shown == pytest.approx(summary.regret.tolist())) == (label, bound is None)


def test_slopes_name_their_n(study):
    assert [line[:17] for line in slopes(study) if "poisson with full" in line] == [
        "On planted, n = 4",
        "On planted, n = 6",
    ]


def test_every_named_policy_has_a_look_of_its_own():
    alone = [looks([name])[name] for name in tp.POLICIES]
    assert alone == list(looks(tp.POLICIES).values())
    assert [len(set(own)) for own in zip(*alone, strict=True)] == [len(tp.POLICIES)] * 2
