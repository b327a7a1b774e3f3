"""The code is laid out as docs/architecture.md says."""

import ast
import functools
import graphlib
import importlib.util
import re
from pathlib import Path

import pytest

import torchpandora as tp
from torchpandora.learners import auto
from torchpandora_kernels import cpu, cuda
from torchpandora_kernels.cuda.trials import TRIALS

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_the_manuals_expert_joins_the_default_and_takes_new_boxes(monkeypatch, feedback):
    code = re.search(r"## An expert.*?```python\n(.*?)```", (ROOT / "docs" / "extending.md").read_text(), re.S)
    exec(code[1], names := {})
    monkeypatch.setattr(auto, "EDITION", auto.EDITION._replace(experts=(*auto.EXPERTS, names["row"])))
    values, learner = tp.streams.correlated(5, 40).tensor(), tp.Learner(list("abcd"), feedback=feedback)
    learner.fit(values[:20, :4]).add_boxes(["e"])
    wins = learner.strategy.ensemble.experts["by-wins"].wins
    assert wins[0].tolist() == values[:20, :4].argmin(-1).bincount(minlength=5).tolist()
    assert learner(values[20:]).cost.isfinite().all()


def test_the_map_of_the_paper_names_functions_that_are_there():
    places = re.findall(r"`([\w/]+\.py)`: `(\w+)`", (ROOT / "docs" / "architecture.md").read_text())
    assert len(places) > 20
    for file, name in places:
        assert re.search(rf"^(def|class) {name}\b", (ROOT / "torchpandora" / file).read_text(), re.M), (file, name)


def imports_of(source, module):
    """Every module that this source might be importing, by its full name."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            found |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
    return found


@functools.cache
def import_graph():
    folders = ROOT / "torchpandora", ROOT / "kernels" / "torchpandora_kernels"
    paths = {".".join(p.relative_to(f.parent).with_suffix("").parts): p for f in folders for p in f.rglob("*.py")}
    return {module: imports_of(path.read_text(), module) for module, path in paths.items()}


def upward(graph):
    """The imports that point to a later row, in the table of the package or in that of `learners/`."""
    found = []
    page = (ROOT / "docs" / "architecture.md").read_text()
    for package, heading in (("torchpandora.", "| place |"), ("torchpandora.learners.", "| in `learners/` |")):
        rows = page.split(heading)[1].split("\n\n")[0].splitlines()[2:]
        level = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)/?`", row.split("|")[1])}
        for module, imported in graph.items():
            own = module.removeprefix(package).split(".")[0]
            if module.startswith(package) and own not in ("examples", "__init__", "__main__"):
                targets = {name.removeprefix(package).split(".")[0] for name in imported if name.startswith(package)}
                found += [(module, name) for name in targets - {"__version__"} if level[name] > level[own]]
    return found


def test_imports_point_only_to_rows_above():
    assert upward(import_graph()) == []
    kernels = [imported for module, imported in import_graph().items() if module.startswith("torchpandora_kernels")]
    assert not [name for imported in kernels for name in imported if name.split(".")[0] == "torchpandora"]


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("backends", "from . import text, learners"),
        ("backends", "import torchpandora.learners"),
        ("problem.stretch", "from torchpandora.learners import auto"),
        ("io.formats.arff", "def late():\n    from ...cli import run"),
        ("learners.hedge", "from .drivers.undo import Undo"),
        ("learners.experts.fitted.greedy", "from ... import storage"),
    ],
)
def test_an_upward_import_is_seen_however_it_is_written(module, line):
    assert upward({f"torchpandora.{module}": imports_of(line, f"torchpandora.{module}")})


def test_no_import_goes_round_in_a_circle():
    assert "torchpandora.backends" in import_graph()["torchpandora.problem.stretch"]
    graphlib.TopologicalSorter(import_graph()).prepare()


def test_a_kernels_file_has_the_name_of_its_twins():
    twins = {}
    for path in (ROOT / "torchpandora").rglob("*.py"):
        first = path.relative_to(ROOT / "torchpandora").parts[0]
        twins |= dict.fromkeys(re.findall(r"^@operation.*\ndef (\w+)", path.read_text(), re.M), f"{first}.{path.stem}")
    for package in (cpu, cuda):
        assert {name: twins[name] for name in package.MODULES} == package.MODULES
    assert TRIALS.keys() == cuda.MODULES.keys()


def test_the_tests_have_the_folders_of_the_source():
    def folders(root):
        return {path.parent.name for path in root.glob("*/*.py")}

    assert folders(ROOT / "tests") - {"fixtures", "ptxsim"} == folders(ROOT / "torchpandora") | {"kernels"}
    assert folders(ROOT / "tests" / "learners") <= folders(ROOT / "torchpandora" / "learners")


def test_a_type_checker_sees_every_public_name():
    tree = ast.parse((ROOT / "torchpandora" / "__init__.py").read_text())
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    seen = {}
    exec(compile(ast.Module(block.body, []), "imports", "exec"), {"__package__": "torchpandora"}, seen)
    assert seen == {name: getattr(tp, name) for name in tp.__all__}
