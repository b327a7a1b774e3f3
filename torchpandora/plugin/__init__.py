"""The pytest plugin. Every run of pytest loads this file, so it does no more than add the options."""

from typing import Any

HISTORY = ".pandora-history.jsonl"
MARK = "pandora_keep_order"


def pytest_addoption(parser: Any) -> None:
    add = parser.getgroup("torchpandora").addoption
    add("--pandora", action="store_true", help="run first the tests that find a failure soonest, and record this run")
    add(
        "--pandora-history",
        metavar="FILE",
        help=f"where --pandora keeps its history (default: {HISTORY} in the rootdir)",
    )
    add("--pandora-replay", metavar="FILE", help="run the tests in the order that an earlier run wrote to this file")
    parser.addini("pandora_history", "the same, from the rootdir", default=HISTORY)


def pytest_configure(config: Any) -> None:
    config.addinivalue_line("markers", f"{MARK}: --pandora keeps the tests of this module or class in their order")
    if config.getoption("pandora") or config.getoption("pandora_replay"):
        from .session import Pandora, Replay

        kind = Replay if config.getoption("pandora_replay") else Pandora
        config.pluginmanager.register(kind(config), "torchpandora-session")
