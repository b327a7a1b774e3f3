"""Twin of `torchpandora.learners.experts.optimism.histogram`."""

import math

from torch import Tensor

from ...arguments import Bins, Hope, offer
from ...constants import BINS, FINENESS
from ..support.compiler import kernel
from ..support.rows import INF, fill
from ..support.runtime import Array, Arrays, launch, padded
from ..support.simd import LANES, at, fma, hsum, load, load_within, pointer, real, store, vsqrt, where


@kernel
def _count(
    first: int, last: int, scratch: Array, values: Array, order: Array, opened: Array, paid: Array, bins: Arrays
) -> None:
    for b in range(first, last):
        for r in range(values.shape[1]):
            for j in range(int(opened[b, r]) if paid[b, r] < INF else 0):
                box = order[b, r, j]
                bins.tries[b, box] += 1
                if values[b, r, box] < INF:
                    height = values[b, r, box] - bins.anchor[b]
                    place = int(min(2 * math.log2(1 + FINENESS * height), BINS - 1)) if height > 0 else 0
                    bins.counts[b, place, box] += 1
                    bins.sums[b, place, box] += height


@offer()
def count_values(bins: Bins, values: Tensor, order: Tensor, opened: Tensor, paid: Tensor) -> Bins:
    rows = (part.contiguous() for part in (values, order, opened, paid))
    launch(_count, len(values), 16 * values.shape[1], 0, *rows, bins)
    return bins


@kernel
def _fit(
    first: int, last: int, scratch: Array, costs: Array, bins: Arrays, most: Array, hope: Hope, out: Array
) -> None:
    n = out.shape[1]
    size, counts = padded(n), pointer(scratch)
    sums, shares, targets, least = at(counts, size), at(counts, 2 * size), at(counts, 3 * size), at(counts, 4 * size)
    for b in range(first, last):
        tried = 0
        for i in range(n):
            if bins.tries[b, i] > most[b]:
                fade = most[b] / bins.tries[b, i]
                bins.tries[b, i] *= fade
                for place in range(BINS):
                    bins.counts[b, place, i] *= fade
                    bins.sums[b, place, i] *= fade
            tried += bins.tries[b, i] > 0
        fill(counts, 3 * size, 0)
        fill(targets, 2 * size, INF)
        for i in range(n):
            shares[i] = hope.imagined / (tried * bins.tries[b, i]) if bins.tries[b, i] > 0 else 0
            targets[i] = (bins.tries[b, i] + hope.imagined) * costs[b, i]
        for place in range(BINS):
            row = (b * BINS + place) * n
            more = pooled_count = pooled_sum = 0 * load(counts, 0)
            for i in range(0, size, LANES):
                fresh = load_within(at(pointer(bins.counts), row), i, n, 0)
                count, own = load(counts, i) + fresh, load(sums, i) + load_within(at(pointer(bins.sums), row), i, n, 0)
                store(counts, i, count)
                store(sums, i, own)
                more = more + fresh
                pooled_count, pooled_sum = (
                    fma(count, load(shares, i), pooled_count),
                    fma(own, load(shares, i), pooled_sum),
                )
            if hsum(more) == 0:
                continue
            imagined_count, imagined_sum = hsum(pooled_count), hsum(pooled_sum)
            for i in range(0, size, LANES):
                count, own, target = load(counts, i) + imagined_count, load(sums, i) + imagined_sum, load(targets, i)
                doubt = real(counts, hope.kappa**2) / count
                skew = doubt * where(own > 0, own, 0) / target
                root = (2 * target / (2 + skew + vsqrt(skew * (4 + skew) + 4 * doubt)) + own) / count
                store(least, i, where(root < load(least, i), root, load(least, i)))
        for i in range(n):
            out[b, i] = least[i]


@offer()
def fit_indices(bins: Bins, costs: Tensor, most: Tensor, hope: Hope) -> Tensor:
    out = bins.tries.new_empty(bins.tries.shape)
    launch(
        _fit,
        len(out),
        bins.counts[0].numel(),
        5 * padded(out.shape[1]),
        costs.contiguous(),
        bins,
        most.contiguous(),
        hope,
        out,
    )
    return out
