"""A study's summary in words: for the terminal, the page and LaTeX."""

import math
import re
from collections.abc import Sequence
from typing import Any

from ..simulation.statistics import exponent
from ..studies.cells import OPTIMUM
from ..studies.results import Study
from ..studies.theory import paid_regret, rate_of
from ..text import visible
from .numbers import fitted_slope, number, with_interval

_FIGURES = ("cost", "ratio", "regret", "alpha_regret")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {mark: f"\\{mark}" for mark in "&%$#_{}"}


def _spelled(key: str, value: Any) -> str:
    if key in ("data", "policy", "against"):
        return str(value)
    return (
        f"{value} feedback"
        if key == "feedback"
        else f"{key} = {value:g}"
        if type(value) is float
        else f"{key} = {value}"
    )


def _differs(key: str, cells: Sequence[dict[str, Any]]) -> bool:
    return len({cell[key] for cell in cells}) > 1


def _varies_in_a_data_set(key: str, cells: Sequence[dict[str, Any]]) -> bool:
    return len({(cell["data"], cell[key]) for cell in cells}) > len({cell["data"] for cell in cells})


def names_of(cells: Sequence[dict[str, Any]], keys: Sequence[str]) -> list[str]:
    """By the policy, and by those of the `keys` that tell them apart. What the data's name settles is left out."""
    shown = [
        key
        for key in keys
        if key == "policy" or (_differs(key, cells) if key == "data" else _varies_in_a_data_set(key, cells))
    ]
    return [", ".join(_spelled(key, cell[key]) for key in shown if cell[key] is not None) for cell in cells]


def setting_of(cell: dict[str, Any], cells: Sequence[dict[str, Any]], keys: Sequence[str]) -> str:
    """Its data and n, and those of the `keys` that tell it from the other `cells` of that data."""
    alike = [other for other in cells if other["data"] == cell["data"]]
    shown = [key for key in keys if key in ("data", "n") or _differs(key, alike)]
    return ", ".join(_spelled(key, cell[key]) for key in shown)


def summary_table(study: Study) -> list[list[str]]:
    """A header, then a line for each cell. Settings that the name of the data settles are left out."""
    rows = study.summary.to_pylist()
    others = (f"{name}_regret" for name in ("playable", "switching", "reference"))
    figures = *_FIGURES, *(name for name in others if name in rows[0])
    keys = [key for key in study.axes if key in ("data", "policy") or _varies_in_a_data_set(key, rows)]
    lines = [
        ["" if row[key] is None else str(row[key]) for key in keys]
        + [with_interval(row[name], row[f"{name}_ci"]) for name in figures]
        for row in rows
    ]
    return [[name.replace("_", " ") for name in (*keys, *figures)], *lines]


def slopes(study: Study) -> list[str]:
    """A sentence for each cell with several horizons: the slope of its paid regret, and of a theorem's."""
    families, sentences = study.families(), []
    cells = [family[0][0] for family in families]
    for family, cell in zip(families, cells, strict=True):
        rate, clauses = rate_of(family, study.config), []
        for regret, theory in [(paid_regret(cell, study.config), ""), *([(rate.regret, rate.spelled)] if rate else [])]:
            slope, width = exponent(*study.final_regrets(family, regret))
            if math.isfinite(slope):
                verb, beside = "falls with" if slope < 0 else "has", f" (theory {theory})" * bool(theory)
                clauses.append(f"{regret} {verb} slope {fitted_slope(slope, width)}{beside}")
        if clauses:
            setting = setting_of(cell, cells, [key for key in study.axes[:-1] if key not in ("policy", "feedback")])
            sentences.append(f"On {setting}, {cell['policy']} with {cell['feedback']} feedback: {'; '.join(clauses)}.")
    return sentences


def caveats(study: Study) -> list[str]:
    """A sentence on the data sets whose lower bound is loose, if there are any."""
    loose = dict.fromkeys(row["data"] for row in study.summary.to_pylist() if row["hindsight_loose"])
    return (
        [f"On {', '.join(loose)}, the lower bound is loose, so regret_vs_lower may be far too high."] if loose else []
    )


def winners(study: Study) -> list[str]:
    """A sentence for each setting, on the best learner and the next."""
    contests: dict[tuple[Any, ...], list[tuple[float, float, dict[str, Any]]]] = {}
    keys = [key for key in study.axes[:-1] if key != "policy"]
    for cell, columns in (family[-1] for family in study.families() if family[0][0]["policy"] != OPTIMUM):
        cost, benchmark = (float(columns[name][:, -1].mean()) for name in ("cost", "benchmark"))
        contests.setdefault((*(cell[key] for key in keys), cell["horizon"]), []).append((cost, benchmark, cell))
    cells, sentences = [entrants[0][2] for entrants in contests.values()], []
    for entrants in contests.values():
        (cost, benchmark, cell), *rest = sorted(entrants, key=lambda entrant: entrant[0])
        rival = f"; next is {rest[0][2]['policy']} at {number(rest[0][0])}" if rest else ""
        ratio = f", {cost / benchmark:.2f} times the best found in hindsight" if benchmark > 0 else ""
        sentences.append(
            f"On {setting_of(cell, cells, keys)}, {cell['policy']} pays {number(cost)} a round{ratio}{rival}."
        )
    return sentences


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
