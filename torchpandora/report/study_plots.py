"""A study's plots. A panel shows one quantity for one setting, and its lines are the policies."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..arguments import one_of
from ..simulation.statistics import exponent, half_width
from ..studies.cells import OF_THE_LEARNER
from ..studies.results import Study
from ..studies.theory import Family, Regret, entry_of, factor_of, paid_regret, rate_of
from .looks import looks
from .numbers import fitted_slope
from .panels import FONT, PLAIN, add_legend, grid, label_ends, mark_regrets, mark_rounds
from .study_tables import names_of, setting_of
from .style import axes, band, legend_below, shortened

_OF_A_LINE = ("policy", "step_size", "slots", "dtype", *OF_THE_LEARNER)
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_HEIGHT = 1.75  # inches, of a panel with its title and its axis


class Line(NamedTuple):
    family: Family
    name: str
    style: dict[str, Any]

    @property
    def cell(self) -> dict[str, Any]:
        return self.family[0][0]


def _families(study: Study, data: str | None) -> list[Family]:
    if not (found := [family for family in study.families() if data in (None, family[0][0]["data"])]):
        raise ValueError(f"the study has no data set called {data!r}")
    names = [entry["name"] for entry in study.config["data"]]
    return sorted(
        found, key=lambda own: (names.index(own[0][0]["data"]), own[0][0]["n"], own[0][0]["feedback"] != "full")
    )


def _panels(study: Study, families: list[Family], together: bool) -> dict[str, list[Line]]:
    """The lines of each panel, by its title. Those of one policy differ in their dashes. `together` makes one panel."""
    cells = [family[0][0] for family in families]
    keys = [key for key in study.axes[:-1] if together or key in _OF_A_LINE]
    look = looks(policy for entry in study.config["data"] for policy in entry["policy"])
    panels: dict[str, list[Line]] = {}
    variants: dict[str, list[str]] = {}
    for family, cell, name in zip(families, cells, names_of(cells, keys), strict=True):
        own = variants.setdefault(cell["policy"], [])
        own += [] if name in own else [name]
        colour, marker = look[cell["policy"]]
        style = {"color": colour, "marker": marker, "linestyle": _DASHES[own.index(name) % len(_DASHES)]}
        title = "" if together else setting_of(cell, cells, [key for key in study.axes[:-1] if key not in keys])
        panels.setdefault(title, []).append(Line(family, name, style | {"markersize": 3.5, "linewidth": 1}))
    return panels


def _against(study: Study, bound: str, cell: dict[str, Any]) -> Regret:
    if one_of(bound, ("upper", "playable", "switching", "reference"), "bound") == "reference":
        if (name := entry_of(cell, study.config).get("reference")) is None:
            raise ValueError(f"the study names no reference for {cell['data']!r}; add one, and run it again")
        return Regret("cost", "reference", called=name)
    if bound != "upper" and not study.config[bound]:
        raise ValueError(f"the study has no {bound} benchmark; run it with {bound} = true")
    return Regret("cost", "benchmark" if bound == "upper" else bound)


def _drawn(panels: dict[str, list[Line]], ax: Any, draw: Callable[[Any, list[Line], bool], dict[str, Any]]) -> Figure:
    """`draw` is given axes, their lines and whether they are narrow. It returns the handles for the legend."""
    if ax is not None:
        shown = draw(axes(ax, 0), panels[""], False)
        return legend_below(ax, list(shown.values()), list(shown))
    names = list(dict.fromkeys(line.name for lines in panels.values() for line in lines))
    height = max(_HEIGHT, 0.6 + 0.13 * max(map(len, panels.values())))
    places, handles = grid(list(panels), names, [height] * len(panels)), dict[str, Any]()
    for own, lines in zip(places, panels.values(), strict=True):
        handles = draw(own, lines, own.get_gridspec().ncols > 1) | handles
    order = [*names, *handles]
    return add_legend(places[0].figure, dict(sorted(handles.items(), key=lambda item: order.index(item[0]))))


def _name_regret(ax: Any, regrets: Sequence[Regret]) -> None:
    names = {str(regret) for regret in regrets}
    name = names.pop() if len(names) == 1 else str(regrets[0]._replace(exploring=0.0, called="the reference"))
    ax.set_ylabel(textwrap.fill(shortened(name, 52), 26), **PLAIN)


def _is_reference(line: Line, regret: Regret) -> bool:
    return line.cell["policy"] == regret.called


def _scale_regrets(ax: Any, regrets: list[np.ndarray]) -> None:
    """Use a log scale if every mean over the seeds is positive, and otherwise mark zero."""
    if regrets and all((regret.mean(0) > 0).all() for regret in regrets):
        ax.set_yscale("log")
    else:
        ax.axhline(0, color="black", linewidth=0.6)


def study_regret(study: Study, data: str | None = None, ax: Any = None, bound: str = "upper") -> Figure:
    """Plot a study's regret round by round at its longest horizon, with 95% bands.

    Args:
        study: The results.
        data: The name of the one data set to show. By default it shows them all.
        ax: The matplotlib axes to draw everything on. By default each setting has a panel of a new figure.
        bound: "upper", "playable" or "switching", as in `Result.regret`, or "reference" for the study's reference.

    Examples:
        >>> grid = {"n": 8, "horizon": 100, "policy": ["auto", "poisson"], "data": [{"stream": "planted"}]}
        >>> tp.plots.study_regret(tp.study(grid, "results"), "planted").savefig("regret.png")
    """
    families = _families(study, data)
    if bound == "reference":
        families = [own for own in families if "reference" in entry_of(own[0][0], study.config)] or families

    def draw(ax: Any, lines: list[Line], narrow: bool) -> dict[str, Any]:
        regrets, handles = [_against(study, bound, line.cell) for line in lines], {}
        curves = [
            (line, line.family[-1][1]["round"][0], regret.of(line.family[-1][1]))
            for line, regret in zip(lines, regrets, strict=True)
            if not _is_reference(line, regret)
        ]
        _scale_regrets(ax, [regret for *_, regret in curves])
        for place, (line, rounds, regret) in enumerate(curves):
            every = max(1, len(rounds) // 5)
            (handles[line.name],) = ax.plot(rounds, regret.mean(0), markevery=(place % every, every), **line.style)
            band(ax, rounds, regret.mean(0), half_width(regret), line.style["color"], len(curves))
        mark_rounds(ax, [], 3 if narrow else 6)
        mark_regrets(ax)
        ax.set_xlabel("round")
        _name_regret(ax, regrets)
        return handles

    return _drawn(_panels(study, families, ax is not None), ax, draw)


def _for_rates(study: Study, lines: list[Line], bound: str | None) -> list[Regret]:
    """One kind of regret for all the lines of a panel."""
    if bound not in (None, "relaxed"):
        return [_against(study, bound, line.cell) for line in lines]
    if all(rates := [rate_of(line.family, study.config) for line in lines]):
        return [rate.regret for rate in rates if rate]
    paid = [paid_regret(line.cell, study.config) for line in lines]
    return paid if len(set(paid)) == 1 else [Regret("cost")] * len(lines)


def study_rates(study: Study, data: str | None = None, ax: Any = None, bound: str | None = None) -> Figure:
    """Plot a study's final regret against the horizon, with the slope that was fitted to it.

    Args:
        study: The results.
        data: The name of the one data set to show. By default it shows them all.
        ax: The matplotlib axes to draw everything on. By default each setting has a panel of a new figure.
        bound: A benchmark as in `study_regret`, or "relaxed" for the regret that the paper's theorems are about, in the
            cells that have one. By default a panel shows that if all its policies have a theorem. Otherwise it shows
            the regret of what they paid, against the optimum if that is the study's reference.

    Examples:
        >>> grid = {"n": 8, "horizon": [50, 100, 200], "policy": "poisson", "data": [{"stream": "planted"}]}
        >>> tp.plots.study_rates(tp.study(grid, "results")).savefig("rates.png")
    """
    if not (families := [family for family in _families(study, data) if len(family) > 1]):
        raise ValueError("a rate needs a study with at least two horizons")
    if bound == "relaxed" and not (families := [own for own in families if rate_of(own, study.config)]):
        raise ValueError("no theorem gives a rate for these policies and settings")
    if bound == "reference":
        families = [own for own in families if "reference" in entry_of(own[0][0], study.config)] or families

    def draw(ax: Any, lines: list[Line], narrow: bool) -> dict[str, Any]:
        regrets, handles, ends = _for_rates(study, lines, bound), {}, []
        points = [
            (line, *study.final_regrets(line.family, regret))
            for line, regret in zip(lines, regrets, strict=True)
            if not _is_reference(line, regret)
        ]
        _scale_regrets(ax, [final for *_, final in points])
        for line, horizons, final in points:
            mean, (slope, width) = final.mean(0), exponent(horizons, final)
            (handles[line.name],) = ax.plot(horizons, mean, **line.style)
            band(ax, horizons, mean, half_width(final), line.style["color"], len(points))
            if math.isfinite(slope):
                ends.append((mean[-1], fitted_slope(slope, 0 if narrow else width), line.style["color"]))
            if math.isfinite(slope) and regrets[0].paid != "cost" and (rate := rate_of(line.family, study.config)):
                proved = np.exp(np.log(mean).mean() + rate.slope * (np.log(horizons) - np.log(horizons).mean()))
                dashes = {"linestyle": (0, (4, 2) if rate.slope < -0.4 else (1, 1)), "linewidth": 0.8}
                (handles[f"theory {rate.spelled}"],) = ax.plot(horizons, proved, color="black", **dashes)
        mark_rounds(ax, sorted({horizon for _, horizons, _ in points for horizon in horizons}), 2 if narrow else 6)
        mark_regrets(ax)
        ax.set_xlabel("horizon T" + "; slopes at the right" * (bool(ends) and not narrow))
        _name_regret(ax, regrets)
        label_ends(ax, ends)
        return handles

    return _drawn(_panels(study, families, ax is not None), ax, draw)


def study_ratios(study: Study, data: str | None = None, ax: Any = None) -> Figure:
    """Plot each policy's cost over the benchmark's at the longest horizon, with 95% intervals and its guarantee.

    Args:
        study: The results.
        data: The name of the one data set to show. By default it shows them all.
        ax: The matplotlib axes to draw everything on. By default each setting has a panel of a new figure.

    Examples:
        >>> grid = {"n": 8, "horizon": 100, "policy": ["auto", "poisson"], "data": [{"stream": "planted"}]}
        >>> tp.plots.study_ratios(tp.study(grid, "results")).savefig("ratios.png")
    """
    panels = _panels(study, _families(study, data), ax is not None)
    key = ["the guaranteed factor"]
    heights = [0.42 + 0.15 * len(lines) for lines in panels.values()]
    places = [axes(ax, 0)] if ax is not None else grid(list(panels), key, [*heights[:-1], heights[-1] + 0.2], False)
    for own, lines in zip(places, panels.values(), strict=True):
        for row, line in enumerate(lines):
            cell, columns = line.family[-1]
            ratios = columns["cost"][:, -1] / columns["benchmark"][:, -1]
            own.errorbar(ratios.mean(), row, xerr=np.nan_to_num(half_width(ratios)), **line.style)
            if factor := factor_of(cell, entry_of(cell, study.config)):
                own.plot([1, factor], [row, row], color="0.85", zorder=0)
                own.plot(factor, row, "|", color="black", markersize=7)
                own.annotate(f"{factor:.4g}", (factor, row), (3, 0), textcoords="offset points", va="center", size=FONT)
        own.axvline(1, color="black", linewidth=0.6)
        own.set_yticks(range(len(lines)), [shortened(line.name, 26) for line in lines], **PLAIN)
        own.set_ylim(len(lines) - 0.4, -0.6)
        own.margins(x=0.14)
        own.locator_params(axis="x", nbins=5)
    places[-1].set_xlabel("cost over the benchmark's")
    handles = places[-1].plot([], [], "|", color="black", markersize=7)
    return legend_below(ax, handles, key) if ax is not None else add_legend(places[0].figure, {key[0]: handles[0]})
