"""Writes the recorded results into the README and the manual: `make figures`.

A page asks for a table with the lines `<!-- figures: NAME -->` and `<!-- end -->`. NAME is a function of `tables`,
which is given the results and yields a header and then the rows.
"""

import re
import sys
from pathlib import Path

import results
from tables import TABLES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PLACE = re.compile(r"^(<!-- figures: (\w+) -->\n).*?^<!-- end -->$", re.S | re.M)


class Results:
    """The recorded benchmarks, and which of them a table has asked for."""

    def __init__(self, recorded):
        self.recorded, self.used = recorded, []

    def rows(self, name, case=None, kind="cpu"):
        name = name if case is None else f"{name}[{case}]"
        entry = self.recorded[kind].get(name)
        if entry is None:
            raise ValueError(f'test_{name} has no {kind} result. Run: make bench ARGS="--data DIR --record"')
        if not entry["passed"]:
            raise ValueError(f"test_{name} failed when it was last recorded, so what the manual claims may be false")
        self.used.append(entry)
        return entry["rows"]

    def __call__(self, name, case=None, kind="cpu"):
        """All the figures of a benchmark's rows, in one dict."""
        return {key: value for row in self.rows(name, case, kind) for key, value in row.items()}

    def every(self, name):
        """The figures of each case of a benchmark."""
        names = [own for own in self.recorded["cpu"] if own.startswith(f"{name}[")]
        return [self(own) for own in names or [name]]


def table(name, recorded):
    """As Markdown, with the processor that gave its figures."""
    found = Results(recorded)
    header, *rows = TABLES[name](found)
    if any(len(row) != len(header) for row in rows):
        raise ValueError(f"a row of the table {name} does not fit its header")
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    processors, files = (sorted({entry[key] for entry in found.used}) for key in ("processor", "file"))
    source = f", by {' and '.join(f'`bench/{file}`' for file in files)}" if len(files) <= 2 else ""
    return "\n".join([*lines, "", f"*Run on {' and on '.join(processors)}{source}.*"])


def filled(text, recorded):
    return PLACE.sub(lambda place: f"{place[1]}\n{table(place[2], recorded)}\n\n<!-- end -->", text)


def recorded_results():
    return {kind: results.load(kind) for kind in ("cpu", "cuda")}


def main():
    recorded = recorded_results()
    try:
        pages = {page: filled(page.read_text(), recorded) for page in PAGES}
    except ValueError as error:
        sys.exit(f"No page was changed: {error}")
    for page, text in pages.items():
        page.write_text(text)


if __name__ == "__main__":
    main()
