"""One self-contained HTML page. It has no script, and every piece of users' text is escaped."""

import base64
import io
import os
import warnings
from importlib import resources
from typing import Any

import jinja2
import matplotlib

from .. import __version__
from ..files import write_atomically
from ..simulation.comparison import Standing
from ..simulation.result import Result, origin
from ..studies.results import CELL, Study
from ..text import visible
from . import plots
from .answer import cost_lines, describe_standings, number, remarks, standings_table, study_table


def _image(figure: Any) -> str:
    """Text stays text in the SVG, so that the browser's fonts draw any script."""
    buffer = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchpandora"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _write(path: str | os.PathLike[str], figures: list[tuple[str, str, Any]], **content: Any) -> None:
    environment = jinja2.Environment(
        autoescape=True, finalize=lambda value: visible(value) if isinstance(value, str) else value
    )
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    images = [(title, caption, _image(figure)) for title, caption, figure in figures]
    write_atomically(path, template.render(figures=images, version=__version__, **content).encode())


def write_run_page(
    path: str | os.PathLike[str],
    title: str,
    answer: dict[str, Any],
    result: Result,
    names: list[str],
    standings: list[Standing],
) -> None:
    """The page of `run` and `compare`: the answer of `result`, then the plots."""
    shown = {
        s.policy: s.result for place, s in enumerate(standings) if place < 4 or s.policy in (answer["policy"], "random")
    }
    bands = (
        "Bands are 95% intervals over replicas."
        if answer["replicas"] > 1
        else "Run with --replicas for confidence bands."
    )
    matrix = "The fractional order at the end" if origin(result).x(1) is not None else "The order at the end"
    figures = [
        ("Regret", f"Cost so far above the best that was found in hindsight. {bands}", plots.regret(shown)),
        (
            "What was learned",
            f"{matrix}, with the boxes in the order recommended above.",
            plots.heatmap(result, names),
        ),
        (
            "Where the cost goes",
            "Paid for opening boxes, and for the values selected.",
            plots.cost_split(standings),
        ),
        (
            "Policies compared",
            "A bar that crosses 0 cannot be told from the best on this data.",
            plots.comparison(standings),
        ),
    ]
    table = standings_table(describe_standings(standings))
    _write(
        path,
        figures,
        title=title,
        answer=answer,
        costs=cost_lines(answer),
        remarks=remarks(answer),
        table=table,
        footer=answer["read"],
    )


def write_study_page(path: str | os.PathLike[str], title: str, study: Study) -> None:
    rows = study.summary.to_pylist()
    contests: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        setting = (
            f"{row['data']} (n = {row['n']}, select {row['select']}, {row['feedback']} feedback, {row['against']})"
        )
        if row["horizon"] == max(other["horizon"] for other in rows if other["data"] == row["data"]):
            contests.setdefault(setting, []).append(row)
    findings = []
    for setting, entrants in contests.items():
        best, *rest = sorted(entrants, key=lambda row: row["cost"])
        rival = f"; next is {rest[0]['policy']} at {number(rest[0]['cost'])}" if rest else ""
        findings.append(
            f"On {setting}, {best['policy']} pays {number(best['cost'])} a round, "
            f"{best['ratio']:.2f} times the best found in hindsight{rival}."
        )
    caption = "Cost so far above the best that was found in hindsight, with 95% bands over seeds."
    figures = [
        (f"Regret on {entry['name']}", caption, plots.study_regret(study, entry["name"]))
        for entry in study.config["data"]
    ]
    footer = f"{len(study.config['seeds'])} seeds; α = {study.config['alpha']:g}"
    _write(path, figures, title=title, findings=findings, table=study_table(rows, CELL), footer=footer)
