"""The past rounds that a policy's candidates are fitted to, kept once for all of them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Window, pack, unpack, words

from ....backends import operation
from ....problem import host
from ....problem.stretch import Stretch
from ...damage import require
from ...renewal import DOUBLING
from ...state import BoxChange, Stateful

# How many usable rounds are kept: of their useful boxes, at a bit each, of their values, and of costs that vary.
WINDOWS = {"useful": 16384, "values": 4096, "costs": 4096}


@operation()
def remember(rows: Tensor, needs: Tensor, count: Tensor, fresh: Tensor, stretch: Stretch) -> None:
    """Write the usable rounds' `fresh` rows into a ring that has taken `count` rows. Its last row is spare."""
    spare = rows.shape[1] - 1
    places = ((count[:, None] + stretch.usable_so_far - 1) % spare).where(stretch.usable, spare)
    rows.scatter_(1, places[..., None].expand(fresh.shape), fresh)
    needs.scatter_(1, places, stretch.needs)
    rows[:, spare].zero_()
    needs[:, spare].zero_()


class Ring(Stateful):
    """The last `window` usable rounds. A spare row at the end takes the others, so that no wait is needed."""

    growing = ("rows", "needs")
    may_be_infinite = ("rows",)

    def __init__(self, like: Tensor, kind: str) -> None:
        super().__init__()
        instances, self.n = like.shape
        self.window = WINDOWS[kind]
        self.packed = kind == "useful"
        self.fill = {"useful": 0, "values": math.inf, "costs": 0}[kind]  # of a new box
        self.may_be_negative = ("rows",) * self.packed
        self.in_cost_units = ("rows",) * (not self.packed)
        width, dtype = (words(self.n), torch.int32) if self.packed else (self.n, like.dtype)
        self.keep(rows=like.new_zeros(instances, 1, width, dtype=dtype))
        self.keep(needs=like.new_zeros(instances, 1, dtype=torch.int32))

    def capacity(self, rounds: int) -> int:
        return min(self.window, 1 << (rounds - 1).bit_length())

    def _rewritten(self, rows: Tensor, n: int, change: Callable[[Tensor, slice], Tensor]) -> Tensor:
        """`change` is given some of the rows [instances, rows, n] at a time, with a number or a boolean a box."""
        step, pieces = max(1, 2**22 // (len(rows) * n)), []
        for some in (slice(start, start + step) for start in range(0, rows.shape[1], step)):
            pieces.append(pack(change(unpack(rows[:, some], n), some)) if self.packed else change(rows[:, some], some))
        return torch.cat(pieces, 1)

    def inherit(self, old: Any, change: BoxChange) -> None:
        self.rows = self._rewritten(old.rows, old.n, lambda rows, _: change.columns(rows, self.fill))
        self.needs = old.needs.clone()

    def backfill(self, count: Tensor, born: Tensor) -> None:
        """In the rows from before a box was added, let it repeat what it has done since."""
        capacity = self.rows.shape[1] - 1
        boxes = (born > 0).any(0).nonzero()[:, 0]
        count, born = count[:, None, None], born[:, None, boxes]
        columns = self.rows[..., boxes // 32] >> (boxes % 32).int() & 1 > 0 if self.packed else self.rows[..., boxes]

        def filled(rows: Tensor, some: slice) -> Tensor:
            place = torch.arange(capacity + 1, device=rows.device)[some, None]
            number = count - 1 - (count - 1 - place) % capacity
            own = columns.gather(1, (born + number % (count - born).clamp(min=1)) % capacity)
            before = (number >= 0) & (number < born) & (born < count) & (place < capacity)
            return rows.index_copy(-1, boxes, own.where(before, rows[..., boxes]))

        if capacity and len(boxes):
            self.rows = self._rewritten(self.rows, self.n, filled)

    def check_against(self, count: Tensor, rank: int) -> None:
        capacity = self.rows.shape[1] - 1
        filled = count.clamp(max=self.window)
        require((filled <= capacity) & (0 <= capacity <= self.window), "its history has the wrong length")
        least = torch.arange(capacity + 1, device=count.device) < filled[:, None]
        require((self.needs >= least) & (self.needs <= rank), "a past round selects too many boxes, or none")
        if self.packed and self.n % 32:
            require(self.rows[..., -1] >> self.n % 32 == 0, "its history has a box too many")


class History(Stateful):
    """A ring of each kind in `WINDOWS` that one of the `experts` remembers."""

    count: Tensor  # [instances]: the usable rounds so far
    born: Tensor  # [instances, boxes]: the count at which each box was added, if any ever was

    def __init__(self, like: Tensor, experts: Iterable[Any], changed_at: int, bandit: bool) -> None:
        super().__init__()
        self.changed_at = changed_at
        self.bandit = bandit
        self.rings = {kind: Ring(like, kind) for kind in sorted({kind for own in experts for kind in own.remembers})}
        for kind, ring in self.rings.items():
            self.add_module(kind, ring)
        self.keep(count=like.new_zeros(len(like), dtype=torch.int64))
        self.keep(changed_at > 0, born=torch.zeros_like(like, dtype=torch.int64))

    def keep_costs(self, like: Tensor, experts: Iterable[Any], fixed: Tensor) -> None:
        """Begin a ring of costs, if it is wanted. The rounds so far had the `fixed` ones, [1, boxes]."""
        if "costs" not in self.rings and any("costs" in own.remembers for own in experts):
            ring = self.rings["costs"] = Ring(like, "costs")
            self.add_module("costs", ring)
            other = self.rings[max(self.rings, key=lambda kind: kind != "costs")]
            ring.reserve(min(ring.window + 1, other.rows.shape[1]))
            ring.rows[:, :-1] = fixed[:, None]
            ring.needs[:, :-1] = 1

    def append(self, stretch: Stretch) -> None:
        """Take in a whole stretch, before it is planned. `window` tells a fit which of the rows it may read."""
        if not self.rings:
            return
        for kind, ring in self.rings.items():
            if stretch.start > self.changed_at and stretch.start == self.pause(stretch.start - 1):
                ring.backfill(self.count, self.born)
            ring.reserve(ring.capacity(stretch.numbers.stop) + 1)
            fresh = stretch.values if kind == "values" else stretch.survey.useful
            fresh = stretch.costs.clamp(min=0) if kind == "costs" else fresh
            stretch.backend.run(remember, ring.rows, ring.needs, self.count, fresh, stretch)
        self.count += stretch.usable_so_far[:, -1]

    def window(self, kinds: Sequence[str], stretch: Stretch, ends: list[int], depth: int) -> Window:
        """For a fit after each of these numbers of rounds, all within the stretch that was just appended.

        `kinds` is that of its rows, with "costs" before it if those are wanted.
        """
        shortest, ring, so_far = self.rings[kinds[0]], self.rings[kinds[-1]], stretch.usable_so_far
        last = host.send(np.array(ends) - 1 - stretch.start, so_far.device)
        filled = self.count[:, None] - so_far[:, -1:] + so_far[:, last]
        filled = (filled.clamp(max=shortest.window) if ends[-1] > shortest.window else filled).int()
        sizes = tuple(min(end, shortest.window) for end in ends)
        rows, needs, capacity = ring.rows, ring.needs, shortest.rows.shape[1]
        if rows.shape[1] > capacity:  # the same rounds, in the shorter ring's places
            latest = self.count[:, None] - 1
            places = (latest - (latest - torch.arange(capacity, device=rows.device)) % (capacity - 1)) % (
                rows.shape[1] - 1
            )
            rows, needs = rows.gather(1, places[..., None].expand(-1, -1, rows.shape[2])), needs.gather(1, places)
        charges = stretch.values[:0] if shortest is ring else shortest.rows
        return Window(rows, needs, filled, sizes, stretch.timeline.weights, depth, charges)

    def pause(self, start: int) -> float:
        """The next backfill. With bandit feedback the history holds few rounds, and takes far longer to turn over."""
        holds_older_rounds = self.bandit or start < self.changed_at + max(WINDOWS.values())
        return DOUBLING.next(self.changed_at, start) if self.changed_at and holds_older_rounds else math.inf

    def inherit(self, old: Any, change: BoxChange) -> None:
        self.count = old.count.clone()
        self.born = torch.cat([old.born[:, change.kept], self.count[:, None].expand(-1, change.added)], -1)
