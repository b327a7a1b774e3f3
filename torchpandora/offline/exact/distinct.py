"""Merging equal rounds, which lets a long run of few kinds of round be enumerated."""

import dataclasses
import math

import torch
from torch import Tensor

from ...problem import host
from ...problem.extras import Extras
from ...problem.intake import Data
from ...problem.randomness import derive
from ...problem.sources import Dense, Source
from ...problem.stretch import Stretch
from ..batch import Batch

_BYTES = 96  # for a cell, while it is hashed and sorted


def rows_of(stretch: Stretch) -> Tensor:
    """[N, rounds, ...]: the values, how many boxes are selected, and the charges if they vary."""
    parts = [stretch.values, stretch.needs[..., None].to(stretch.values.dtype)]
    return torch.cat(parts if stretch.extras.costs is None else [*parts, stretch.extras.costs], -1)


def merged(rows: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Rows [N, rounds, columns] in float64, sorted by their hash, with equal ones counted once. Zero counts go last."""
    columns = torch.arange(rows.shape[-1], device=rows.device)
    keys = derive(rows.view(torch.int64), columns).sum(-1).where(counts > 0, torch.iinfo(torch.int64).max)
    order = keys.argsort(dim=-1, stable=True)
    rows, counts = rows.gather(1, order[..., None].expand(rows.shape)), counts.gather(1, order)
    new = torch.nn.functional.pad((rows[:, 1:] != rows[:, :-1]).any(-1), (1, 0))
    places = new.cumsum(1)
    packed = torch.full_like(rows, math.inf).scatter(1, places[..., None].expand(rows.shape), rows)
    return packed, torch.zeros_like(counts).scatter_add(1, places, counts)


def distinct(batch: Batch, most: int) -> tuple[Tensor, Batch]:
    """Which instances [N] have at most `most` distinct solvable rounds, and a batch of those rounds with weights."""
    batch, n = batch.exactly(), batch.n
    few = torch.ones(len(batch), dtype=torch.bool, device=batch.device)
    # A short first page turns most instances away.
    first = batch.read(slice(2 * most + 1))
    rows, counts = merged(rows_of(first), first.usable.long())
    later = [
        slice(max(first.rounds, some.start), some.stop) for some in batch.slices(_BYTES) if some.stop > first.rounds
    ]
    for some in (*later, None):
        few &= counts[:, most:].sum(1) == 0
        rows, counts = rows[:, :most], counts[:, :most]
        if some is None or not host.pending(few):
            break
        new = batch.read(some)
        rows, counts = merged(torch.cat([rows, rows_of(new)], 1), torch.cat([counts, new.usable.long()], 1))
    values, needs, charges = rows.where(counts[..., None] > 0, 1).tensor_split([n, n + 1], -1)
    constraint = batch.data.constraint.map(lambda _: needs[..., 0].long())
    extras = Extras[Source](Dense(charges) if batch.data.extras.varies else None)
    data = Data(Dense(values.where(counts[..., None] > 0, math.inf)), constraint, extras, batch.data.opening_cost)
    everyone = torch.arange(len(batch), device=batch.device)
    return few, dataclasses.replace(batch, data=data, instances=everyone, weights=counts)
