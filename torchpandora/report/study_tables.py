"""A study's summary in words: for the terminal, the page and LaTeX."""

import math
import re
from typing import Any

from ..simulation.statistics import exponent
from ..studies.results import Study
from ..studies.theory import rate_of
from ..text import visible
from .numbers import fitted_slope, number, with_interval

_FIGURES = ("cost", "ratio", "regret", "alpha_regret")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {mark: f"\\{mark}" for mark in "&%$#_{}"}


def summary_table(study: Study) -> list[list[str]]:
    """A header, then a line for each cell. Settings that the name of the data settles are left out."""
    rows = study.summary.to_pylist()
    figures = *_FIGURES, *["playable_regret"] * study.config["playable"]
    sets = len({row["data"] for row in rows})
    keys = [
        key for key in study.axes if key in ("data", "policy") or len({(row["data"], row[key]) for row in rows}) > sets
    ]
    lines = [
        ["" if row[key] is None else str(row[key]) for key in keys]
        + [with_interval(row[name], row[f"{name}_ci"]) for name in figures]
        for row in rows
    ]
    return [[name.replace("_", " ") for name in (*keys, *figures)], *lines]


def slopes(study: Study) -> list[tuple[dict[str, Any], str]]:
    """For each cell with several horizons, its slope, beside the theorem's if there is one."""
    found = []
    for family in (family for family in study.families() if len(family) > 1):
        rate = rate_of(family, study.config)
        slope, width = exponent(*study.final_regrets(family, rate.regret))
        if math.isfinite(slope):
            fitted = fitted_slope(slope, width)
            theory = f"; theory {rate.spelled}" * bool(rate.spelled)
            found.append((family[0][0], f"{rate.regret} {'falls with' if slope < 0 else 'has'} slope {fitted}{theory}"))
    return found


def winners(study: Study) -> list[tuple[dict[str, Any], str]]:
    """For each setting in which policies compete, the best and the next."""
    contests: dict[tuple[Any, ...], list[tuple[float, float, dict[str, Any]]]] = {}
    for cell, columns in (family[-1] for family in study.families()):
        cost, benchmark = (float(columns[name][:, -1].mean()) for name in ("cost", "benchmark"))
        contests.setdefault(tuple(cell[key] for key in study.axes if key != "policy"), []).append(
            (cost, benchmark, cell)
        )
    found = []
    for entrants in contests.values():
        (cost, benchmark, cell), *rest = sorted(entrants, key=lambda entrant: entrant[0])
        rival = f"; next is {rest[0][2]['policy']} at {number(rest[0][0])}" if rest else ""
        ratio = f", {cost / benchmark:.2f} times the best found in hindsight" if benchmark > 0 else ""
        found.append((cell, f"pays {number(cost)} a round{ratio}{rival}"))
    return found


def as_latex(table: list[list[str]]) -> str:
    """A `tabular` that needs no package."""

    def cell(text: str) -> str:
        return re.sub(r"^-(?=[0-9])", "$-$", "".join(_LATEX.get(mark, mark) for mark in visible(text)))

    header, *body = (" & ".join(map(cell, row)) + r" \\" for row in table)
    settings = table[0].index(_FIGURES[0])
    columns = "l" * settings + "r" * (len(table[0]) - settings)
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
    )
