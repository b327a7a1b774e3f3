"""What pytest and its other plugins need of the order. It is read after they have all had their say."""

import contextlib
import sys
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import pytest

from . import MARK
from .order import Case, Use, phases

_HOLDERS: dict[str, Any] = {"package": pytest.Package, "module": pytest.Module, "class": pytest.Class}
_SCOPES = ("session", *_HOLDERS)
# The marks of pytest-order, pytest-ordering and pytest-depends.
_PLACING = {"order", "run", "depends", "first", "second", "third", "last", "second_to_last", "third_to_last"}


def _setting(config: pytest.Config, name: str) -> Any:
    """Another plugin's entry of the ini file, if that plugin is there."""
    with contextlib.suppress(ValueError):
        return config.getini(name)


def shuffler(config: pytest.Config) -> str | None:
    """The plugin that has shuffled the tests. A shuffle is no constraint."""
    switches = {"pytest-randomly": "randomly_reorganize", "pytest-random-order": "random_order_enabled"}
    return next((name for name, switch in switches.items() if config.getoption(switch, False)), None)


def reason_to_stay(config: pytest.Config) -> str | None:
    """Why no test may move, if the options say so."""
    if any(config.getoption(name, False) for name in ("stepwise", "stepwise_skip", "stepwise_reset")):
        return "--stepwise skips whatever came before the last failure"
    if config.getoption("newfirst", False):
        return "--new-first sets the order"
    if str(_setting(config, "automark_dependency")).lower() in ("1", "true", "yes", "y", "t", "on"):
        return "with automark_dependency, any test may depend on any earlier one"
    return None


def _same(one: Any, other: Any) -> bool:
    try:
        return bool(one == other)
    except Exception:  # as for arrays, which pytest also tells apart by identity
        return one is other


def _django_class(item: Any) -> int:
    """Django runs tests that roll back, then those that empty the database, and then the rest."""
    tests, kind = sys.modules.get("django.test"), getattr(item, "cls", None)
    if tests and isinstance(kind, type) and issubclass(kind, tests.TransactionTestCase):
        return 0 if issubclass(kind, tests.TestCase) else 1
    mark, fixtures = item.get_closest_marker("django_db"), set(getattr(item, "fixturenames", ()))
    empties = mark and (any(mark.args[:2]) or mark.kwargs.get("transaction") or mark.kwargs.get("reset_sequences"))
    return 1 if empties or fixtures & {"transactional_db", "live_server"} else 0 if mark or "db" in fixtures else 2


def _depends_across_modules(item: Any) -> bool:
    """By pytest-dependency's mark, or perhaps by its function."""
    plugin, names = sys.modules.get("pytest_dependency"), vars(getattr(item, "module", None) or object)
    by_mark = any(mark.kwargs.get("scope") in ("session", "package") for mark in item.iter_markers("dependency"))
    return by_mark or (plugin is not None and (names.get("depends") is plugin.depends or "pytest_dependency" in names))


class Reader:
    """Makes a `Case` of each test."""

    def __init__(self, config: pytest.Config) -> None:
        failed_first = config.getoption("failedfirst", False) and getattr(config, "cache", None)
        self.failed = config.cache.get("cache/lastfailed", {}) if failed_first else {}
        self.django = "django.test" in sys.modules and "pytest_django" in sys.modules
        self.loop_scope = _setting(config, "asyncio_default_test_loop_scope")
        self.parameters: dict[Hashable, list[Any]] = {}

    def _number(self, fixture: Hashable, parameter: Any) -> int:
        """Equal parameters share a fixture, whatever their places in the tests' lists."""
        seen = self.parameters.setdefault(fixture, [])
        if (number := next((place for place, own in enumerate(seen) if _same(own, parameter)), len(seen))) == len(seen):
            seen.append(parameter)
        return number

    def _wide_fixtures(self, item: Any) -> Iterator[tuple[str, Hashable, int | None]]:
        """Each one's scope, identity and parameter. An event loop of pytest-asyncio is one, though no test names it."""
        given = getattr(getattr(item, "callspec", None), "params", {})
        for name, own in sorted(getattr(getattr(item, "_fixtureinfo", None), "name2fixturedefs", {}).items()):
            if own and own[-1].scope != "function":
                yield own[-1].scope, id(own[-1]), self._number(id(own[-1]), given[name]) if name in given else None
        if mark := item.get_closest_marker("asyncio"):
            scope = mark.kwargs.get("loop_scope") or mark.kwargs.get("scope") or self.loop_scope
            yield from [(scope, f"the {scope}'s event loop", None)] * (scope in _SCOPES)

    def uses(self, item: pytest.Item) -> tuple[Use, ...]:
        found = []
        for scope, fixture, parameter in sorted(self._wide_fixtures(item), key=lambda own: _SCOPES.index(own[0])):
            holder = item.getparent(_HOLDERS[scope]) if scope in _HOLDERS else None
            if holder or scope != "class":  # outside a class, such a fixture lasts for one test
                found.append(Use(fixture, holder.nodeid if holder else "", parameter))
        return tuple(found)

    def case(self, item: pytest.Item) -> Case:
        marks, chain = {mark.name for mark in item.iter_markers()}, item.listchain()
        kept = [node for node in chain[:-1] if any(mark.name == MARK for mark in node.own_markers)]
        pinned = bool(marks & _PLACING) or (MARK in marks and not kept) or _depends_across_modules(item)
        kept = [item.getparent(pytest.Module) or chain[-2]] if "dependency" in marks else kept
        phase = item.nodeid in self.failed, self.django and _django_class(item)
        holders = "", *(node.nodeid for node in chain[:-1])
        return Case(item.nodeid, self.uses(item), holders, phase, kept[0].nodeid if kept else None, pinned)


def were_moved(cases: Sequence[Case], collected: Sequence[int]) -> bool:
    """Whether something that is not known here has reordered the tests, whose places were these when `collected`.

    pytest itself moves only those that have a parameter of a wide fixture.
    """
    for places in phases(cases):
        own = [collected[place] for place in places if all(use.parameter is None for use in cases[place].uses)]
        if own != sorted(own):
            return True
    return False
