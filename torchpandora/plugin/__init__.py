"""The pytest plugin. Every run of pytest loads this file, so it does no more than add the options."""

from typing import Any

HISTORY = ".pandora-history.jsonl"


def pytest_addoption(parser: Any) -> None:
    add = parser.getgroup("torchpandora").addoption
    add("--pandora", action="store_true", help="run first the tests that find a failure soonest, and record this run")
    add(
        "--pandora-history",
        metavar="FILE",
        help=f"where --pandora keeps its history (default: {HISTORY} in the rootdir)",
    )
    parser.addini("pandora_history", "the same, from the rootdir", default=HISTORY)


def pytest_configure(config: Any) -> None:
    if config.getoption("pandora"):
        from .session import Pandora

        config.pluginmanager.register(Pandora(config), "torchpandora-session")
