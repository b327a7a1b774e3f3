"""The examples of the README, the pages and the docstrings run and print what they show. The reference is whole."""

import doctest
import inspect
import re

import manual
import pytest
import torch

import torchpandora as tp

PUBLIC = {
    f"{prefix}{name}": thing
    for prefix, module in (("", tp), ("streams.", tp.streams), ("plots.", tp.plots), ("reference.", tp.reference))
    for name in module.__all__
    if callable(thing := getattr(module, name))
}
EXAMPLES = {
    test.name: test
    for name, thing in (PUBLIC | {"Stream": tp.streams.Stream}).items()
    for test in doctest.DocTestFinder().find(thing, name, module=False, globs={"tp": tp, "torch": torch})
    if test.examples
}


def page_case(page):
    marks = [pytest.mark.slow] if page.parent.name == "tutorials" else []
    return pytest.param(page, id=manual.name_of(page), marks=marks)


@pytest.mark.parametrize("page", [page_case(page) for page in manual.PAGES if "```" in page.read_text()])
def test_the_code_on_a_page_runs_and_prints_what_the_page_shows(page, tmp_path):
    with torch.random.fork_rng(devices=[]):
        shown = manual.run_page(page.read_text(), tmp_path)
    for block, printed in shown:
        assert manual.agree(block["code"], printed), f"the page shows\n{block['code']}but the code printed\n{printed}"
    for picture in manual.pictures(page):
        assert picture.exists() and (tmp_path / picture.name).stat().st_size > 1000


@pytest.mark.parametrize("page", manual.PAGES, ids=manual.name_of)
def test_no_example_stands_where_the_tests_would_miss_it(page):
    prose = re.sub(r"^:::.*\n( +.*\n)*", "", manual.BLOCK.sub("", page.read_text()), flags=re.M)
    assert not re.findall(r"\n\n {4}\S.*|```", prose)


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("auto  10.20 box 3", True),
        ("auto 10.40 box 3", False),
        ("auto 10.00 box 4", False),
        ("paper 10.00 box 3", False),
        ("auto nan box 3", False),
        ("auto 10.00 box 3 4", False),
    ],
)
def test_output_agrees_only_within_a_small_difference_of_its_numbers(printed, same):
    assert manual.agree("auto 10.00 box 3\n", printed) == same


@pytest.mark.parametrize("block", ["```sh\ncurl x\n```", "```sh\nmake nothing\n```", "```rust\nx\n```"])
def test_an_example_that_cannot_be_run_fails(block, tmp_path):
    with pytest.raises((AssertionError, ValueError)):
        manual.run_page(block, tmp_path)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_of_a_docstring_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    with torch.random.fork_rng(devices=[]):
        outcome = doctest.DocTestRunner(verbose=False).run(EXAMPLES[name], out=report.append, clear_globs=False)
    assert outcome.attempted and not outcome.failed, "".join(report)


def test_every_public_name_has_an_example_and_a_place_in_the_reference():
    pages = "".join(page.read_text() for page in manual.PAGES if page.parent.name == "reference")
    assert PUBLIC.keys() <= EXAMPLES.keys()
    assert PUBLIC.keys() <= set(re.findall(r"^::: torchpandora\.(\S+)", pages, re.M))


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)])
def test_a_public_function_lists_its_arguments_and_says_what_it_returns(name):
    text = inspect.getdoc(PUBLIC[name])
    listed = re.findall(r"^    \**(\w+): ", re.search(r"^Args:\n(.*?)\n\n", text, re.S | re.M)[1], re.M)
    assert listed == list(inspect.signature(PUBLIC[name]).parameters)
    assert "\nReturns:\n" in text or name.startswith("plots.")  # their module says that each returns its figure


def test_a_public_class_names_every_argument_of_its_own_and_of_its_methods():
    classes = [thing for thing in PUBLIC.values() if inspect.isclass(thing)]
    made_by_users = [own for own in classes if own not in (tp.Search, tp.ConvergenceError)]
    members = (getattr(own, name) for own in classes for name in vars(own) if not name.startswith("_"))
    methods = [own for own in members if inspect.isroutine(own) and not inspect.ismethoddescriptor(own)]
    checked = 0
    for thing in (*made_by_users, *methods):
        owners = thing.__mro__ if inspect.isclass(thing) else [thing]
        text = " ".join(inspect.getdoc(owner) or "" for owner in owners if owner.__module__.startswith("torchpandora"))
        assert text, thing
        for name in inspect.signature(thing).parameters:
            if name not in ("self", "args", "kwargs", "asked") and not name.startswith("_"):
                assert re.search(rf"\b{name}\b", text), (thing, name)
                checked += 1
    assert checked > 150
