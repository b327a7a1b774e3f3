"""What the operations of hindsight take and return. N counts instances, and B blocks of BLOCK_ROUNDS rounds."""

from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .arguments import Ints, Stretch
from .constants import BLOCK_ROUNDS

_Stretch = TypeVar("_Stretch", bound=Stretch)


def in_blocks(table: Tensor, filler: float, length: int = BLOCK_ROUNDS) -> Tensor:
    """[N, rounds, ...] -> [N, B, length, ...]. The last block is filled up."""
    missing = -table.shape[1] % length
    if missing:
        table = torch.cat([table, table.new_full((len(table), missing, *table.shape[2:]), filler)], 1)
    return table.unflatten(1, (-1, length))


def by_column(table: Tensor, filler: float, dtype: torch.dtype | None = None) -> Tensor:
    """[N, rounds, columns] -> [N, B, columns, BLOCK_ROUNDS], so that a kernel's lanes run across rounds."""
    instances, rounds, columns = table.shape
    whole, left = divmod(rounds, BLOCK_ROUNDS)
    blocks = table.new_empty(instances, whole + bool(left), columns, BLOCK_ROUNDS, dtype=dtype)
    blocks[:, :whole] = table[:, : rounds - left].unflatten(1, (whole, BLOCK_ROUNDS)).mT
    if left:
        blocks[:, whole].fill_(filler)[..., :left] = table[:, rounds - left :].mT
    return blocks


class Columns(NamedTuple):
    """Rounds as the kernels of the local search take them. Within a block they may be in any order."""

    values: Tensor  # [N, B, boxes, BLOCK_ROUNDS]
    charges: Tensor  # the same, or [1, 1, boxes, 1] if they do not vary
    cheapest: Tensor  # [N, B, 1, BLOCK_ROUNDS]: inf in a round that does not count
    unused: Tensor  # the same shape: how many boxes fewer than the rank the round selects
    parts: Ints  # [boxes]: each box's part, or −1
    firsts: Ints  # [parts + 1]: the quotas of the parts before each, summed


def shelf_layout(stretch: Stretch) -> tuple[Tensor, Tensor]:
    """`Columns.parts` and `Columns.firsts`. A k that varies has the room of the largest."""
    quotas, device = stretch.quotas, stretch.values.device
    if quotas is None:
        return (stretch.values.new_empty(0, dtype=torch.int32),) * 2
    if quotas.stride:
        return quotas.parts, quotas.rank * torch.arange(2, dtype=torch.int32, device=device)
    return quotas.parts, torch.nn.functional.pad(quotas.k.cumsum(0, dtype=torch.int32), (1, 0))


class Scenarios(Generic[_Stretch]):
    """The rounds that the local search scores. A kernel makes its `columns` on first use."""

    def __init__(self, stretch: _Stretch, guide: Tensor) -> None:
        self.stretch = stretch
        self.guide = guide  # [N, boxes] int32: an order like those that will be scored
        self.columns: Columns | None = None


class Descent(NamedTuple):
    """The state of the local search. Its tensors are updated in place."""

    order: Ints  # [N, boxes]
    place: Ints  # [N]: whose box is tried next
    settled: Ints  # [N]: how many boxes in a row had no better place. At `reach`, the search is over
    reach: int  # the boxes in this many first places are tried


class Demands(NamedTuple):
    """Rounds as the certificate takes them: each needs a quota of boxes from every part."""

    values: Tensor  # [N, B, boxes, BLOCK_ROUNDS]: inf for a box that cannot be selected
    quotas: Tensor  # [N, B, parts, BLOCK_ROUNDS]
    weight: Tensor  # [N, B, 1, BLOCK_ROUNDS]: 0 in a round that does not count
    parts: Ints  # [boxes]: each box's part
    times: Tensor  # [slots], rising


class Levels(NamedTuple):
    """A level for each part of each round, [N, B, parts, BLOCK_ROUNDS], updated in place."""

    latest: Tensor
    mean: Tensor


class LevelStep(NamedTuple):
    rate: float  # a level is multiplied by (quota / mass) ** rate
    share: float  # of the new level in the mean


class Cooling(NamedTuple):
    factor: float  # from one temperature to the next
    stages: int
    sweeps: int  # at each temperature
