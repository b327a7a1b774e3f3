"""One self-contained HTML page. It has no script, and every piece of users' text is escaped."""

import base64
import os
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from .. import __version__
from ..files import write_atomically
from ..simulation.comparison import Standing, doubts
from ..simulation.recommendation import Recommendation
from ..studies.results import Study
from ..text import visible
from . import plots
from .answer import describe_standings, standings_table, wording
from .plan import Terms
from .study_figures import REGRET, figures_of
from .study_tables import caveats, slopes, summary_table, winners
from .style import rendered


def _image(figure: Any) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(rendered(figure, "svg")).decode()


def _write(path: str | os.PathLike[str], figures: list[tuple[str, str, Any]], **content: Any) -> None:
    environment = jinja2.Environment(
        autoescape=True, finalize=lambda value: visible(value) if type(value) is str else value
    )
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    images = [(title, caption, _image(figure)) for title, caption, figure in figures]
    write_atomically(path, template.render(figures=images, version=__version__, **content).encode())


def write_run_page(
    path: str | os.PathLike[str],
    title: str,
    answer: dict[str, Any],
    terms: Terms,
    found: Recommendation,
    names: list[str],
    standings: list[Standing],
) -> None:
    """The page of `run` and `compare`: the answer, then the plots."""
    shown = {
        s.policy: s.result for place, s in enumerate(standings) if place < 4 or s.policy in (answer["policy"], "random")
    }
    bands = (
        "Bands are 95% intervals over replicas."
        if answer["replicas"] > 1
        else "Run with --replicas for confidence bands."
    )
    figures = [
        ("Regret", f"{REGRET} {bands}", plots.regret(shown)),
        (
            "Where the search ends",
            "The plan above, played on the file: a row is the box that was selected last.",
            plots.endings(found, names),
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
    if "schedule" in answer:  # they are of the boxes' plan, which goes on past the cutoff
        del figures[1]
    table = standings_table(describe_standings(standings))
    words = wording(answer, terms)._asdict()
    warnings = list(dict.fromkeys([*answer["warnings"], *doubts(standings)]))
    _write(path, figures, title=title, table=table, footer=answer["read"], warnings=warnings, **words)


def write_study_figures(folder: str | os.PathLike[str], study: Study) -> None:
    """The figures of the page, each as PDF and as SVG."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    for place, (title, _, figure) in enumerate(figures_of(study), 1):
        name = "-".join("".join(mark if mark.isalnum() else " " for mark in title.lower()[:60]).split())
        for kind in ("pdf", "svg"):
            write_atomically(Path(folder) / f"{place}-{name}.{kind}", rendered(figure, kind))


def write_study_page(path: str | os.PathLike[str], title: str, study: Study) -> None:
    _write(
        path,
        figures_of(study),
        title=title,
        remarks=["This study is not finished."] * (not study.complete) + caveats(study),
        rates=slopes(study),
        findings=winners(study),
        table=summary_table(study),
        footer=f"{len(study.config['seeds'])} seeds; bands are 95% intervals over them; α = {study.config['alpha']:g}",
    )
