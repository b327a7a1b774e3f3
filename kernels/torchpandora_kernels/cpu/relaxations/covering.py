"""The Newton steps of `non_adaptive`, with its variables. Twin of those in `torchpandora.relaxations.covering`."""

import math
from typing import NamedTuple

import numpy as np

from ...constants import CENTRING
from ..support.compiler import helper
from ..support.runtime import Array

_CAP = 2 + 1e-9
_RIDGE = 100 * float(np.finfo(np.float64).eps)
X, Z, DX, DZ = range(4)  # the primal side, the dual side, and their steps


class Space(NamedTuple):
    """An instance's variables and work space. The first five hold the four sides."""

    mixture: Array  # [4, scenarios, pool]
    under_cap: Array  # [4, scenarios, boxes]
    under_w: Array
    w: Array  # [4, 1, boxes]
    headroom: Array
    pool: Array  # [pool, boxes], 0 or 1
    allowed: Array  # [scenarios, pool], 0 or 1
    bases: Array  # [scenarios, boxes], 0 or 1
    inverses: Array  # [scenarios + 1, boxes, boxes]: each scenario's, and that of the system in w
    by_scenario: Array  # [4, scenarios, boxes]
    scalars: Array  # [3, scenarios]
    by_box: Array  # [2, boxes]
    by_place: Array  # [2, pool]


@helper
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def add(target: Array, scale: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += scale * source[i]


@helper
def set_all(target: Array, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@helper
def _invert(matrix: Array) -> None:
    """In place. It is positive definite, so Gauss-Jordan elimination needs no pivoting."""
    for k in range(len(matrix)):
        matrix[k, k] *= 1 + _RIDGE
    for k in range(len(matrix)):
        pivot, matrix[k, k] = 1 / matrix[k, k], 1
        for j in range(len(matrix)):
            matrix[k, j] *= pivot
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                add(matrix[i], -factor, matrix[k])


@helper
def mix(shares: Array, pool: Array, out: Array) -> None:
    """out = shares @ pool."""
    set_all(out, 0.0)
    for p in range(len(pool)):
        if shares[p]:
            add(out, shares[p], pool[p])


@helper
def _aim(side: Array, barrier: float) -> None:
    """Each pair moves by Δx = h − d Δz. Until the steps are known, h stands in place of Δx, and d in that of Δz."""
    for s in range(side.shape[1]):
        for i in range(side.shape[2]):
            side[DX, s, i] = barrier / side[Z, s, i] - side[X, s, i]
            side[DZ, s, i] = side[X, s, i] / side[Z, s, i]


@helper
def _eliminate(space: Space, s: int, force: Array) -> None:
    """Add scenario s's part to the system in w, and keep what is needed to solve for its own steps."""
    cap, under, mixture, inverse = space.under_cap, space.under_w, space.mixture, space.inverses[s]
    centre, free, pull, pull_w = (
        space.by_scenario[0, s],
        space.by_scenario[1, s],
        space.by_scenario[2, s],
        space.by_scenario[3, s],
    )
    n, spare, schur, weight, missing = len(force), space.by_box[0], space.inverses[-1], 0.0, 1.0
    for p in range(len(space.pool)):
        mixture[DX, s, p] *= space.allowed[s, p]
        weight, missing = weight + mixture[DZ, s, p], missing - mixture[X, s, p] - mixture[DX, s, p]
    space.scalars[1, s], space.scalars[2, s] = weight, missing
    mix(mixture[DZ, s], space.pool, centre)
    mix(mixture[X, s], space.pool, spare)
    for i in range(n):
        pull_w[i] = (under[DX, s, i] + under[X, s, i] + spare[i] - space.w[X, 0, i]) / under[DZ, s, i]
        pull[i] = (cap[DX, s, i] + cap[X, s, i] + spare[i] - _CAP) / cap[DZ, s, i] + pull_w[i]
        set_all(inverse[i], 0.0)
    for p in range(len(space.pool)):
        if mixture[DZ, s, p]:
            for i in range(n):
                spare[i] = space.pool[p, i] - centre[i] / weight
            for i in range(n):
                add(inverse[i], mixture[DZ, s, p] * spare[i], spare)
    mix(mixture[DX, s], space.pool, spare)
    for i in range(n):
        softness = cap[DZ, s, i] * under[DZ, s, i] / (cap[DZ, s, i] + under[DZ, s, i])
        inverse[i, i] += softness
        spare[i] += centre[i] * missing / weight + pull[i] * softness
    _invert(inverse)
    for i in range(n):
        free[i] = dot(inverse[i], spare)
    for i in range(n):
        spare[i] = cap[DZ, s, i] / (cap[DZ, s, i] + under[DZ, s, i])
    for i in range(n):
        for j in range(n):
            schur[i, j] += spare[i] * inverse[i, j] * spare[j]
        schur[i, i] += 1 / (cap[DZ, s, i] + under[DZ, s, i])
        force[i] += spare[i] * (free[i] - pull[i]) + pull_w[i]


@helper
def _substitute(space: Space, s: int) -> None:
    """Scenario s's steps, from that of w."""
    cap, under, mixture, step_w = space.under_cap, space.under_w, space.mixture, space.w[DX, 0]
    centre, tariff, pull, pull_w = (
        space.by_scenario[0, s],
        space.by_scenario[1, s],
        space.by_scenario[2, s],
        space.by_scenario[3, s],
    )
    spare = space.by_box[0]
    for i in range(len(spare)):
        spare[i] = cap[DZ, s, i] / (cap[DZ, s, i] + under[DZ, s, i]) * step_w[i]
    for i in range(len(spare)):
        tariff[i] -= dot(space.inverses[s, i], spare)
        both = cap[DZ, s, i] + under[DZ, s, i]
        nu = cap[DZ, s, i] / both * (tariff[i] - pull[i]) + pull_w[i] - step_w[i] / both
        cap[DX, s, i] -= cap[DZ, s, i] * (tariff[i] - nu)
        under[DX, s, i] -= under[DZ, s, i] * nu
        cap[DZ, s, i], under[DZ, s, i] = tariff[i] - nu, nu
        space.w[DZ, 0, i] -= nu
    level = (space.scalars[2, s] + dot(centre, tariff)) / space.scalars[1, s]
    for p in range(len(space.pool)):
        reduced = dot(tariff, space.pool[p]) - level if space.allowed[s, p] else 0
        mixture[DX, s, p] -= mixture[DZ, s, p] * reduced
        mixture[DZ, s, p] = reduced


@helper
def newton(space: Space) -> None:
    """Newton's direction towards x z = barrier. Scenarios are eliminated one by one, leaving a system in w."""
    (scenarios, n), w, top, schur, force = (
        space.bases.shape,
        space.w,
        space.headroom,
        space.inverses[-1],
        space.by_box[1],
    )
    sides, products, pairs = (space.mixture, space.under_cap, space.under_w, w, top), 0.0, 2.0 * (scenarios + 1) * n
    for side in sides:
        for s in range(side.shape[1]):
            products += dot(side[X, s], side[Z, s])
    for s in range(scenarios):
        pairs += dot(space.allowed[s], space.allowed[s])
    for side in sides:
        _aim(side, CENTRING * products / pairs)
    for i in range(n):
        set_all(schur[i], 0.0)
        schur[i, i] = 1 / w[DZ, 0, i] + 1 / top[DZ, 0, i]
        force[i] = w[DX, 0, i] / w[DZ, 0, i] - top[DX, 0, i] / top[DZ, 0, i]
    for s in range(scenarios):
        _eliminate(space, s, force)
    _invert(schur)
    for i in range(n):
        w[DX, 0, i] = dot(schur[i], force)
        w[DZ, 0, i] = top[DZ, 0, i] = (top[DX, 0, i] + w[DX, 0, i]) / top[DZ, 0, i]
        top[DX, 0, i] = -w[DX, 0, i]
    for s in range(scenarios):
        _substitute(space, s)


@helper
def advance(space: Space, point: int, step: int) -> None:
    """Go along the step, stopping short of the boundary. One that rounding has spoilt is not taken."""
    sides, shrink = (space.mixture, space.under_cap, space.under_w, space.w, space.headroom), 0.9
    for side in sides:
        for s in range(side.shape[1]):
            for i in range(side.shape[2]):
                if not math.isfinite(side[step, s, i]):
                    return
                shrink = max(shrink, -side[step, s, i] / max(side[point, s, i], 1e-30))
    for side in sides:
        for s in range(side.shape[1]):
            add(side[point, s], 0.9 / shrink, side[step, s])
