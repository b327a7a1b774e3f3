"""The level of the relaxation for one box, at sixteen x side by side. See `projection.abreast`."""

from ..support.compiler import helper
from ..support.simd import LANES, Lanes, Pointer, at, bits, hmax, load, splat, store, vceil, vmin, where
from .one_box import nearly_one

_USUAL_LEVEL = 8  # a trial reads as many positions, so the first is no higher


@helper
def _mass_within(mass: Pointer, n: int, positions: Pointer, excess: Pointer, level: Lanes) -> Lanes:
    """Of the cells whose position + excess is at most a whole `level`."""
    total, most = splat(mass, 0), int(hmax(level))
    for i in range(0, n * LANES, LANES):
        reach, held = level - load(excess, i), splat(mass, 0)
        for t in range(most):
            held = where(reach >= positions[t], load(mass, i * n + t * LANES), held)
        total += held
    return total


@helper
def levels_abreast(mass: Pointer, n: int, positions: Pointer, excess: Pointer, spare: Pointer) -> Lanes:
    """The least λ at which the cells with position + excess <= λ hold mass 1. It takes three vectors to `spare`.

    Bisection finds the whole number at or above λ. Between that and the one before, each box has one cell.
    """
    length, zero = n * LANES, splat(mass, 0)
    rounded, offsets, cells = spare, at(spare, length), at(spare, 2 * length)
    for i in range(0, length, LANES):
        store(rounded, i, vceil(load(excess, i)))
    low, high = zero, zero + n
    while bits(high - low > 1):
        going = high - low > 1
        middle = where(going, vmin(vceil(0.5 * (low + high)), 2 * low + _USUAL_LEVEL), 0)
        enough = _mass_within(mass, n, positions, rounded, middle) >= nearly_one(mass)
        low, high = where(going, where(enough, low, middle), low), where(going & enough, middle, high)

    below, most = zero, int(hmax(high))
    for i in range(0, length, LANES):
        reach, upper, lower = high - load(rounded, i), zero, zero
        for t in range(most):
            within = reach >= positions[t]
            upper, lower = where(within, load(mass, i * n + t * LANES), upper), where(within, upper, lower)
        store(cells, i, upper - lower)
        store(offsets, i, where(reach >= 1, load(excess, i) - load(rounded, i), 0))
        below += lower
    least = zero
    for i in range(0, length, LANES):
        offset, held = load(offsets, i), below
        if bits(offset < least):
            for j in range(0, length, LANES):
                held += where(load(offsets, j) <= offset, load(cells, j), 0)
            least = where(held >= nearly_one(mass), vmin(least, offset), least)
    return high + least
