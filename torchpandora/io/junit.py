"""A folder of JUnit XML reports: a run is a round, and a test that failed in it is a useful box."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .settings import Settings
from .table import Sets


def _natural(name: str) -> list[Any]:
    """Puts run-2 before run-10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]


def _outcomes(path: Path) -> dict[str, bool] | None:
    """Whether each test failed; None for XML of another kind."""
    from defusedxml import DefusedXmlException, ElementTree

    failed: dict[str, bool] = {}
    try:
        for _, element in ElementTree.iterparse(path):
            if element.tag.rpartition("}")[2] == "testcase":
                name = ".".join(filter(None, (element.get("classname"), element.get("name")))) or "unnamed"
                broke = any(child.tag.rpartition("}")[2] in ("failure", "error") for child in element)
                failed[name] = failed.get(name, False) or broke
                element.clear()
    except DefusedXmlException:
        raise ValueError(f"{path.name} declares XML entities, which are never expanded") from None
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"{path.name} is not well-formed XML ({error})") from None
    return failed if failed or "testsuite" in element.tag else None


def read_junit(folder: Path, settings: Settings, notes: list[str]) -> Sets:
    """Each report directly in `folder` is a run, and so is each subfolder, with all the reports below it."""
    files = [path for path in folder.rglob("*") if path.suffix.lower() == ".xml" and path.is_file()]
    files = [path for path in files if not path.name.startswith(".")]
    settings.admit("bytes", sum(path.stat().st_size for path in files))
    runs: dict[str, set[str]] = {}
    tests: set[str] = set()
    for path in sorted(files):
        if (outcomes := _outcomes(path)) is not None:
            runs.setdefault(path.relative_to(folder).parts[0], set()).update(
                t for t, broke in outcomes.items() if broke
            )
            tests.update(outcomes)
            settings.admit("boxes", len(tests))
    if not tests:
        raise ValueError("it is a folder, but holds no JUnit XML report with a test case")
    notes.append("runs in order of name, where a failing test is a useful box")
    number = {name: box for box, name in enumerate(sorted(tests))}
    baskets = [[number[name] for name in runs[run]] for run in sorted(runs, key=_natural)]
    boxes = np.array([box for basket in baskets for box in basket], np.int64)
    return Sets(boxes, np.cumsum([0, *map(len, baskets)]), list(number))
