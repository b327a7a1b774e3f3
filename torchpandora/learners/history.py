"""The past rounds that a policy's candidates are fitted to, kept once for all of them."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import words

from ..backends import operation
from ..problem.stretch import Stretch
from .buffers import Growing

# How many usable rounds are kept: of their useful boxes, at a bit each, and of their values.
WINDOWS = {"useful": 16384, "values": 4096}


@operation()
def remember(rows: Tensor, needs: Tensor, count: Tensor, fresh: Tensor, stretch: Stretch) -> None:
    """Write the usable rounds' `fresh` rows into a ring that has taken `count` rows. Its last row is spare."""
    spare = rows.shape[1] - 1
    places = ((count[:, None] + stretch.usable.cumsum(1) - 1) % spare).where(stretch.usable, spare)
    rows.scatter_(1, places[..., None].expand(fresh.shape), fresh)
    needs.scatter_(1, places, stretch.needs)
    rows[:, spare], needs[:, spare] = 0, 0


class Ring(Growing):
    """The last `window` usable rounds. A spare row at the end takes the others, so that no wait is needed."""

    growing = ("rows", "needs")
    rows: Tensor
    needs: Tensor

    def __init__(self, like: Tensor, kind: str) -> None:
        super().__init__()
        self.priced = ("rows",) * (kind == "values")
        self.window, (instances, n) = WINDOWS[kind], like.shape
        width, dtype = (n, like.dtype) if kind == "values" else (words(n), torch.int32)
        self.register_buffer("rows", like.new_zeros(instances, 1, width, dtype=dtype))
        self.register_buffer("needs", like.new_zeros(instances, 1, dtype=torch.int32))

    def capacity(self, rounds: int) -> int:
        return min(self.window, 1 << (rounds - 1).bit_length())


class History(nn.Module):
    """A ring of each kind in `WINDOWS` that some proposer remembers."""

    count: Tensor  # [instances]: the usable rounds so far

    def __init__(self, like: Tensor, kinds: Iterable[str]) -> None:
        super().__init__()
        self.rings = {kind: Ring(like, kind) for kind in sorted(set(kinds))}
        for kind, ring in self.rings.items():
            self.add_module(kind, ring)
        self.register_buffer("count", like.new_zeros(len(like), dtype=torch.int64))

    def append(self, stretch: Stretch) -> None:
        """Take in a whole stretch, before it is planned. `before` tells a fit which of the rows it may read."""
        if self.rings and not stretch.peek:
            for kind, ring in self.rings.items():
                ring.reserve(ring.capacity(stretch.numbers.stop) + 1)
                fresh = stretch.values if kind == "values" else stretch.survey.useful
                stretch.backend.run(remember, ring.rows, ring.needs, self.count, fresh, stretch)
            self.count += stretch.usable.sum(1)

    def before(self, stretch: Stretch, ends: Tensor) -> Tensor:
        """[instances, ends]: the usable rounds up to each of these rounds of the stretch that was just appended."""
        so_far = stretch.usable.cumsum(1)
        return self.count[:, None] - so_far[:, -1:] + so_far[:, ends]

    def cells(self, rounds: int) -> int:
        """How many numbers one instance holds after that many rounds."""
        return sum(ring.capacity(rounds) * (ring.rows.shape[2] + 1) for ring in self.rings.values())
