"""Short files made from the public ones: resampled rounds of a random subset of the boxes."""

import math

import torch
from inputs import FILES

import torchpandora as tp


def _dense(table):
    return table.values.tensor().double() if isinstance(table.values, tp.Baskets) else table.values


def _cover(useful):
    return torch.zeros_like(useful, dtype=torch.float64).where(useful, math.inf)


def sources(data):
    """Each file in units of its opening cost, and those with values as set cover too."""
    for name, (opening_cost, options) in FILES.items():
        values = _dense(tp.read(data / name, **options)) / opening_cost
        yield name, values
        if bool(((values > 0) & values.isfinite()).any()):
            near = values <= values.amin(-1, keepdim=True) + 1
            yield (
                f"{name}, finite" if values.isinf().any() else f"{name}, near the best",
                _cover(values.isfinite() if values.isinf().any() else near),
            )
    for name in ("dune-tests.csv", "iofrol-tests.csv"):
        options = {"columns": ["Cycle", "Name", "Verdict"], "format": "long", "repeats": "max", "missing": 0}
        values = tp.read(data / name, cover=True, **options).values
        yield name, values[:, values.isfinite().sum(0).argsort(descending=True, stable=True)[:125]]


def cases(data, each, seed):
    """(name, values) with 80 to 1,000 solvable rounds and up to 70 boxes. Every other one keeps the file's order."""
    draws = torch.Generator().manual_seed(seed)
    for name, values in sources(data):
        for index in range(each):
            n = values.shape[1]
            low, high = (35, 70) if n > 70 else (n // 2, n)
            boxes = torch.randperm(n, generator=draws)[: int(torch.randint(low, high + 1, (), generator=draws))]
            rows = values[:, boxes][values[:, boxes].isfinite().any(-1)]
            rounds = (80, 300, 300, 1000)[index // 2 % 4]
            picked = torch.randperm(len(rows), generator=draws)[:rounds]
            if len(picked) >= 60:
                yield name, rows[picked.sort().values if index % 2 else picked]
