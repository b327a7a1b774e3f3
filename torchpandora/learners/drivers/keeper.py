"""All or nothing: a change to a strategy either ends, or is undone before anyone looks again."""

import copy
from collections.abc import Callable
from typing import TypeVar

from ..strategy import Strategy
from .seal import Seal
from .undo import Undo

_Out = TypeVar("_Out")


class Keeper:
    """The only holder of a learner's strategy.

    A signal can raise between any two lines, in an `except` clause too. So nothing is mended where the exception
    passes. A change begins and ends with one assignment each, and the next use finds one that has not ended.
    """

    def __init__(self, strategy: Strategy) -> None:
        self._strategy = strategy
        self._undo: Undo | None = None
        self._working = False
        self._seal: Seal | None = None

    @property
    def unfinished(self) -> bool:
        return self._undo is not None

    @property
    def under_way(self) -> bool:
        """Whether the caller is inside a change: it is a signal handler, or a user's algorithm."""
        return self._working and self._undo is not None

    @property
    def rounds(self) -> int:
        return (self._undo or self._strategy).rounds

    @property
    def glance(self) -> Strategy:
        """As it is, for reading what no round changes."""
        return self._strategy

    @property
    def strategy(self) -> Strategy:
        if self._undo is not None:
            if self._working:
                raise RuntimeError(
                    "the learner is in the middle of an update; it can be read or saved, but not changed"
                )
            self._seal = None
            self._undo.restore()
            self._undo = None
        return self._strategy

    def checked(self, work: Callable[[Strategy], _Out]) -> _Out:
        """Work that may launch kernels. A state that has been touched since the last such work is checked first."""
        strategy = self.strategy
        if not (self._seal and self._seal.intact(strategy)) and not strategy.keys.is_meta:
            strategy.check()
        self._seal = None
        out = work(strategy)
        self._seal = Seal(strategy)
        return out

    def copy_from_before(self) -> Strategy:
        """Of the strategy before the change that is under way."""
        undo = copy.deepcopy(self._undo)
        assert undo is not None
        undo.restore()
        return undo.strategy

    def change(self, undo: Undo, work: Callable[[], _Out], keep: bool = True) -> _Out:
        """Without `keep`, the work is undone even if it ends."""
        try:
            self._working = True
            self._undo = undo
            out = work()
            self._undo = None if keep else undo
            self._working = False
        except BaseException:
            self._working = False
            raise
        return out
