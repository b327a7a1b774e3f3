"""The manual's code runs, it covers the public surface, and imports follow its table."""

import ast
import graphlib
import inspect
import re
import shlex
from pathlib import Path
from unittest import mock

import pytest

import torchpandora as tp
from torchpandora.learners import auto, policies

ROOT = Path(__file__).parents[1]
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```" in page.read_text()]


@mock.patch.dict(policies.NAMED)
@mock.patch.dict(auto.ADDED)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    names, ran = {}, 0
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S):
        if language == "toml":
            Path("study.toml").write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
            ran += 1
        for line in re.findall(r"^torchpandora (.*)", code, re.M):
            status, _, error = command(*shlex.split(line))
            assert status == 0, error
            ran += 1
    assert ran


def test_every_public_name_is_documented():
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in (*tp.__all__, *tp.streams.__all__, *tp.plots.__all__, *tp.reference.__all__):
        assert re.search(rf"[`.]{name}\b", manual), name
    assert all(getattr(tp, name).__doc__ for name in tp.__all__)


def public_callables():
    for module in (tp, tp.streams, tp.plots, tp.reference):
        for thing in filter(callable, (getattr(module, name) for name in module.__all__)):
            if thing is not tp.Search and thing is not tp.ConvergenceError:  # users make neither
                yield thing
            if inspect.isclass(thing):
                methods = (getattr(thing, name) for name in vars(thing) if not name.startswith("_"))
                yield from filter(inspect.isroutine, methods)


def test_a_public_docstring_gives_every_argument():
    checked = 0
    for thing in (thing for thing in public_callables() if not inspect.ismethoddescriptor(thing)):
        owners = thing.__mro__ if inspect.isclass(thing) else [thing]
        text = " ".join(inspect.getdoc(owner) or "" for owner in owners if owner.__module__.startswith("torchpandora"))
        assert text, thing
        for name in inspect.signature(thing).parameters:
            if name not in ("self", "args", "kwargs", "asked") and not name.startswith("_"):
                assert re.search(rf"\b{name}\b", text), (thing, name)
                checked += 1
    assert checked > 250


def test_the_map_of_the_paper_names_functions_that_are_there():
    places = re.findall(r"`([\w/]+\.py)`: `(\w+)`", (ROOT / "docs" / "architecture.md").read_text())
    assert len(places) > 20
    for file, name in places:
        assert re.search(rf"^(def|class) {name}\b", (ROOT / "torchpandora" / file).read_text(), re.M), (file, name)


def test_imports_point_only_to_rows_above():
    rows = re.findall(r"^\| (`[^|]*`) \|", (ROOT / "docs" / "architecture.md").read_text(), re.M)
    level = {name: index for index, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    for path in (ROOT / "torchpandora").rglob("*.py"):
        parts = path.relative_to(ROOT / "torchpandora").with_suffix("").parts
        if parts[0] not in ("examples", "__init__", "__main__"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                    target = (node.module or node.names[0].name).split(".")[0]
                    assert target == "__version__" or level[target] <= level[parts[0]], f"{path} imports {target}"


def test_no_import_goes_round_in_a_circle():
    graph = {}
    for folder in (ROOT / "torchpandora", ROOT / "kernels" / "torchpandora_kernels"):
        for path in folder.rglob("*.py"):
            parts = path.relative_to(folder.parent).with_suffix("").parts
            imports = graph[".".join(parts)] = set()
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom):
                    base = (
                        ".".join([*parts[: -node.level], *filter(None, [node.module])]) if node.level else node.module
                    )
                    imports |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
    assert "torchpandora.backends" in graph["torchpandora.problem.stretch"]
    graphlib.TopologicalSorter(graph).prepare()
    assert "torchpandora." not in (ROOT / "torchpandora" / "backends.py").read_text()


def test_a_type_checker_sees_every_public_name():
    tree = ast.parse((ROOT / "torchpandora" / "__init__.py").read_text())
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    seen = {}
    exec(compile(ast.Module(block.body, []), "imports", "exec"), {"__package__": "torchpandora"}, seen)
    assert seen == {name: getattr(tp, name) for name in tp.__all__}
