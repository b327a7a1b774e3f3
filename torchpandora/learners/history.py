"""The past rounds that a policy's candidates are fitted to, kept once for all of them."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.arguments import words

from ..backends import operation
from ..problem.stretch import Stretch, pack, unpack
from .buffers import Change, Part, require

# How many usable rounds are kept: of their useful boxes, at a bit each, and of their values.
WINDOWS = {"useful": 16384, "values": 4096}


@operation()
def remember(rows: Tensor, needs: Tensor, count: Tensor, fresh: Tensor, stretch: Stretch) -> None:
    """Write the usable rounds' `fresh` rows into a ring that has taken `count` rows. Its last row is spare."""
    spare = rows.shape[1] - 1
    places = ((count[:, None] + stretch.usable_so_far - 1) % spare).where(stretch.usable, spare)
    rows.scatter_(1, places[..., None].expand(fresh.shape), fresh)
    needs.scatter_(1, places, stretch.needs)
    rows[:, spare].zero_()
    needs[:, spare].zero_()


class Ring(Part):
    """The last `window` usable rounds. A spare row at the end takes the others, so that no wait is needed."""

    growing = ("rows", "needs")
    rows: Tensor
    needs: Tensor

    def __init__(self, like: Tensor, kind: str) -> None:
        super().__init__()
        self.n, self.packed = like.shape[1], kind == "useful"
        self.signed, self.endless = ("rows",) * self.packed, ("rows",)
        self.priced = ("rows",) * (kind == "values")
        self.window, (instances, n) = WINDOWS[kind], like.shape
        width, dtype = (n, like.dtype) if kind == "values" else (words(n), torch.int32)
        self.register_buffer("rows", like.new_zeros(instances, 1, width, dtype=dtype))
        self.register_buffer("needs", like.new_zeros(instances, 1, dtype=torch.int32))

    def capacity(self, rounds: int) -> int:
        return min(self.window, 1 << (rounds - 1).bit_length())

    def _rewritten(self, rows: Tensor, n: int, change: Callable[[Tensor, slice], Tensor]) -> Tensor:
        """`change` is given some of the rows [instances, rows, n] at a time, with a number or a boolean a box."""
        step, pieces = max(1, 2**22 // (len(rows) * n)), []
        for some in (slice(start, start + step) for start in range(0, rows.shape[1], step)):
            pieces.append(pack(change(unpack(rows[:, some], n), some)) if self.packed else change(rows[:, some], some))
        return torch.cat(pieces, 1)

    def inherit(self, old: Any, change: Change) -> None:
        fill = 0 if self.packed else math.inf
        self.rows, self.needs = (
            self._rewritten(old.rows, old.n, lambda rows, _: change.columns(rows, fill)),
            old.needs.clone(),
        )

    def backfill(self, count: Tensor, born: Tensor) -> None:
        """In the rows from before a box was added, let it repeat what it has done since."""
        capacity, boxes = self.rows.shape[1] - 1, (born > 0).any(0).nonzero()[:, 0]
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
        capacity, filled = self.rows.shape[1] - 1, count.clamp(max=self.window)
        require((filled <= capacity) & (0 <= capacity <= self.window), "its history has the wrong length")
        least = torch.arange(capacity + 1, device=count.device) < filled[:, None]
        require((self.needs >= least) & (self.needs <= rank), "a past round selects too many boxes, or none")
        require(
            not self.packed or self.n % 32 == 0 or self.rows[..., -1] >> self.n % 32 == 0,
            "its history has a box too many",
        )


class History(Part):
    """A ring of each kind in `WINDOWS` that some proposer remembers."""

    count: Tensor  # [instances]: the usable rounds so far
    born: Tensor  # [instances, boxes]: the count at which each box was added, if any ever was

    def __init__(self, like: Tensor, kinds: Iterable[str], changed: bool = False) -> None:
        super().__init__()
        self.rings = {kind: Ring(like, kind) for kind in sorted(set(kinds))}
        for kind, ring in self.rings.items():
            self.add_module(kind, ring)
        self.register_buffer("count", like.new_zeros(len(like), dtype=torch.int64))
        self.register_buffer("born", torch.zeros_like(like, dtype=torch.int64), persistent=changed)

    def inherit(self, old: Any, change: Change) -> None:
        self.count = old.count.clone()
        self.born = torch.cat([old.born[:, change.kept], self.count[:, None].expand(-1, change.added)], -1)

    def backfill(self) -> None:
        for ring in self.rings.values():
            ring.backfill(self.count, self.born)

    def append(self, stretch: Stretch) -> None:
        """Take in a whole stretch, before it is planned. `before` tells a fit which of the rows it may read."""
        if self.rings and not stretch.peek:
            for kind, ring in self.rings.items():
                ring.reserve(ring.capacity(stretch.numbers.stop) + 1)
                fresh = stretch.values if kind == "values" else stretch.survey.useful
                stretch.backend.run(remember, ring.rows, ring.needs, self.count, fresh, stretch)
            self.count += stretch.usable_so_far[:, -1]

    def before(self, stretch: Stretch, ends: Tensor) -> Tensor:
        """[instances, ends]: the usable rounds up to each of these rounds of the stretch that was just appended."""
        so_far = stretch.usable_so_far
        return self.count[:, None] - so_far[:, -1:] + so_far[:, ends]

    def cells(self, rounds: int) -> int:
        """How many numbers one instance holds after that many rounds."""
        return sum(ring.capacity(rounds) * (ring.rows.shape[2] + 1) for ring in self.rings.values())
