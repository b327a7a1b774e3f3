"""Which figures a study has, each with its title and its caption."""

from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from ..studies.cells import OPTIMUM, option_axes
from ..studies.results import Study
from ..studies.theory import rate_of
from .study_plots import study_rates, study_ratios, study_regret

REGRET = "The mean cost up to each round, less that of the best found in hindsight."
_RATES = "Regret at the end of each horizon. The fitted slopes are at the right."
_Figures = Iterator[tuple[str, str, Figure]]


def _opening_cost(study: Study, entry: dict[str, Any]) -> str:
    if any(entry["parameters"].get(name) for name in ("costs", "cost_column", "cost_columns")):
        return "from a file"
    costs = option_axes(study.config, entry)["opening_cost"]
    return " or ".join(f"{cost:g}" if isinstance(cost, float | int) else "a cost for each box" for cost in costs)


def _in_hindsight(study: Study, entry: dict[str, Any]) -> _Figures:
    name = entry["name"]
    yield f"Regret on {name}", f"{REGRET} Opening cost: {_opening_cost(study, entry)}.", study_regret(study, name)
    if study.config["playable"]:
        caption = "The same, against the best order found with a stop that can be played."
        yield f"Playable regret on {name}", caption, study_regret(study, name, bound="playable")
    if study.config["switching"]:
        caption = "The same, against the best order found for each segment."
        yield f"Switching regret on {name}", caption, study_regret(study, name, bound="switching")


def _against_the_reference(study: Study, entry: dict[str, Any]) -> _Figures:
    name, reference = entry["name"], entry["reference"]
    caption = f"The mean cost up to each round, less that of {reference} on the same rounds."
    if reference == OPTIMUM:
        caption += (
            " For one of independent boxes that is Weitzman's rule, and else the best plan found on fresh rounds."
        )
    yield f"Regret against {reference} on {name}", caption, study_regret(study, name, bound="reference")


def figures_of(study: Study) -> list[tuple[str, str, Figure]]:
    """An unfinished study has those of the data sets that it has begun."""
    families = study.families()
    begun = [entry for entry in study.config["data"] if any(own[0][0]["data"] == entry["name"] for own in families)]
    with_rates = [family for family in families if len(family) > 1]
    figures = [("Rates", _RATES, study_rates(study))] if with_rates else []
    figures.append(("Factors", "Cost over that of the best order or set found in hindsight.", study_ratios(study)))
    figures += [figure for entry in begun for figure in _in_hindsight(study, entry)]
    figures += [figure for entry in begun if "reference" in entry for figure in _against_the_reference(study, entry)]
    if len(names := list(dict.fromkeys(family[0][0]["data"] for family in with_rates))) > 1:
        figures += [(f"Rates on {name}", _RATES, study_rates(study, name)) for name in names]
    if 0 < sum(bool(rate_of(family, study.config)) for family in with_rates) < len(with_rates):
        caption = "The regret that the paper's theorems are about. It is of the relaxed cost, which nobody pays."
        figures.append(("Relaxed rates", caption, study_rates(study, bound="relaxed")))
    return figures
