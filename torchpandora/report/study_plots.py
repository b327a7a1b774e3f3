"""A study's plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..arguments import one_of
from ..simulation.statistics import exponent, half_width
from ..studies.results import Study
from ..studies.theory import Rate, Regret, factor_of, rate_of
from .numbers import fitted_slope
from .style import axes, band, colour, curves, legend_below, name_rows


def names_of(cells: Sequence[dict[str, Any]], study: Study) -> list[str]:
    """By what tells them apart, and always by the policy."""
    keys = [key for key in study.axes[:-1] if key == "policy" or len({cell[key] for cell in cells}) > 1]
    if "data" in keys:  # what the name of the data settles need not be said again
        keys = [
            key
            for key in keys
            if key in ("data", "policy") or len({(c["data"], c[key]) for c in cells}) > len({c["data"] for c in cells})
        ]
    bare = ("data", "policy", "feedback", "against")
    return [
        ", ".join(str(cell[key]) if key in bare else f"{key} {cell[key]}" for key in keys if cell[key] is not None)
        for cell in cells
    ]


def _families(study: Study, data: str | None) -> list[list[tuple[dict[str, Any], dict[str, np.ndarray]]]]:
    if not (found := [family for family in study.families() if data in (None, family[0][0]["data"])]):
        raise ValueError(f"the study has no data set called {data!r}")
    return found


def _against(study: Study, bound: str) -> Regret:
    if one_of(bound, ("upper", "playable"), "bound") == "playable" and not study.config["playable"]:
        raise ValueError("the study has no playable benchmark; run it with playable = true")
    return Regret("cost", "playable" if bound == "playable" else "benchmark")


def study_regret(study: Study, data: str | None = None, ax: Any = None, bound: str = "upper") -> Figure:
    """Regret in each cell of a `study`, or of its data set `data`, at its longest horizon, with 95% bands.

    It draws on `ax`, if given. `bound` is "upper" or "playable", as in `Result.regret`.
    """
    longest, regret = [family[-1] for family in _families(study, data)], _against(study, bound)
    ax = axes(ax, 3.2 + 0.2 * len(longest))
    if all((regret.of(columns).mean(0) > 0).all() for _, columns in longest):
        ax.set_yscale("log")
    names = names_of([cell for cell, _ in longest], study)
    entries = [
        (name, cell["policy"], c["round"][0], regret.of(c)) for name, (cell, c) in zip(names, longest, strict=True)
    ]
    return curves(ax, entries, str(regret))


def study_rates(study: Study, data: str | None = None, ax: Any = None, bound: str | None = None) -> Figure:
    """Final regret against the horizon, with its fitted slope, for the cells of a `study` or of its `data`.

    It draws on `ax`, if given. Where a theorem has a slope, the regret is the one that the theorem is about, unless
    `bound` asks for that against "upper" or "playable".
    """
    if not (families := [family for family in _families(study, data) if len(family) > 1]):
        raise ValueError("a rate needs a study with at least two horizons")
    ax, handles, labels = axes(ax, 3.0 + 0.4 * len(families)), [], []
    theorems = False
    ax.set(xscale="log", yscale="log", xlabel="horizon T", ylabel="average regret at T")
    for family, name, marker in zip(
        families, names_of([f[0][0] for f in families], study), "os^vDP" * len(families), strict=False
    ):
        rate = Rate(_against(study, bound)) if bound else rate_of(family, study.config)
        tone, theorems = colour(family[0][0]["policy"]), theorems or rate.slope is not None
        horizons, regrets = study.final_regrets(family, rate.regret)
        mean, (slope, width) = regrets.mean(0), exponent(horizons, regrets)
        handles += ax.plot(horizons, np.where(mean > 0, mean, np.nan), marker, color=tone)
        band(ax, horizons, mean, half_width(regrets), tone)
        fitted = f"fitted {fitted_slope(slope, width)}" if np.isfinite(slope) else "no slope: it reaches 0"
        labels.append(f"{name}: {rate.regret}\n{fitted}" + f", theory {rate.spelled}" * bool(rate.spelled))
        for power, style in ((slope, "-"), (rate.slope, "--")) if np.isfinite(slope) else ():
            if power is not None:
                centred = np.log(horizons) - np.log(horizons).mean()
                ax.plot(
                    horizons,
                    np.exp(np.log(mean).mean() + power * centred),
                    style,
                    color=tone if style == "-" else "black",
                    linewidth=1,
                )
    if theorems:
        handles += ax.plot([], [], "--", color="black", linewidth=1)
        labels.append("the theorem's slope")
    ax.grid(alpha=0.25)
    return legend_below(ax, handles, labels)


def study_ratios(study: Study, data: str | None = None, ax: Any = None) -> Figure:
    """Cost over the benchmark's at each cell's longest horizon, with 95% intervals and the guaranteed factor.

    It shows the whole `study` or its data set `data`, and draws on `ax`, if given.
    """
    longest, entries = [family[-1] for family in _families(study, data)], {e["name"]: e for e in study.config["data"]}
    ax = axes(ax, 1.4 + 0.27 * len(longest))
    for row, (cell, columns) in enumerate(longest):
        ratios = columns["cost"][:, -1] / columns["benchmark"][:, -1]
        ax.errorbar(ratios.mean(), row, xerr=np.nan_to_num(half_width(ratios)), fmt="o", color=colour(cell["policy"]))
        if factor := factor_of(cell, entries[cell["data"]]):
            ax.plot([1, factor], [row, row], color="0.85", zorder=0)
            ax.plot(factor, row, "|", color="black", markersize=10)
            ax.annotate(f"{factor:.4g}", (factor, row), (4, 0), textcoords="offset points", va="center", fontsize=8)
    ax.axvline(1, color="black", linewidth=0.6)
    name_rows(ax, names_of([cell for cell, _ in longest], study))
    ax.set_xlabel("cost over the benchmark's")
    ax.margins(x=0.12)
    return legend_below(ax, ax.plot([], [], "|", color="black", markersize=10), ["the guaranteed factor"])
