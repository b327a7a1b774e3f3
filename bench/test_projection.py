"""`sinkhorn` from cold against POT, OTT-JAX and cvxpylayers, and a sweep against the machine's limit."""

import numba
import numpy as np
import pytest
import torch
from peers import fewest_sweeps, pot_project, residual

import torchpandora as tp
from torchpandora_kernels.cpu.projection.solver import sweep
from torchpandora_kernels.cpu.projection.workspace import lay_out
from torchpandora_kernels.cpu.support import simd

TOL = 1e-3


def logits_of(instances, n, device):
    return 2 * torch.randn(instances, n, n, generator=torch.Generator().manual_seed(0)).to(device)


def ott_projection(logits, lse_mode):
    jax = pytest.importorskip("jax")
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    # The 8-norm stands in for the largest error, so that OTT is not held to a stricter test than we are.
    solver = Sinkhorn(threshold=TOL, lse_mode=lse_mode, norm_error=8, inner_iterations=4)
    ones, costs = jax.numpy.ones(logits.shape[-1]), jax.numpy.asarray(-logits.cpu().numpy())
    solve = jax.jit(jax.vmap(lambda cost: solver(LinearProblem(Geometry(cost, epsilon=1.0), ones, ones)).matrix))
    return lambda: solve(costs).block_until_ready()


@pytest.mark.parametrize(("instances", "n"), [(1024, 16), (256, 32), (64, 64), (32, 128), (16, 256)])
def test_sinkhorn_against_pot_and_ott(race, row, device, instances, n):
    logits = logits_of(instances, n, device)
    ones = logits.new_ones(n)
    sweeps = fewest_sweeps(logits.exp(), ones, TOL)
    peers = {"POT": lambda: pot_project(logits.exp(), ones, sweeps)}
    peers |= {"OTT kernel": ott_projection(logits, False), "OTT lse": ott_projection(logits, True)}
    (ours, *theirs), (x, *plans) = race(lambda: tp.sinkhorn(logits, TOL), *peers.values(), rounds=15)
    best = int(np.argmin(theirs))
    plan = plans[best] if torch.is_tensor(plans[best]) else torch.from_numpy(np.array(plans[best]))
    row(
        speedup=theirs[best] / ours,
        peer=list(peers)[best],
        residual=residual(x),
        peer_residual=residual(plan),
    )
    assert max(residual(x), residual(plan)) <= 1.01 * TOL


def test_sinkhorn_against_cvxpylayers(race, row):
    logits = logits_of(32, 32, "cpu")
    (ours, peer), (x, y) = race(lambda: tp.sinkhorn(logits, TOL), lambda: tp.reference.sinkhorn_layer(logits), rounds=3)
    row(speedup=peer / ours, residual=residual(x), peer_residual=residual(y))


@numba.njit
def sweeps(work, size, count):
    laid_out = lay_out(simd.pointer(work), size, size)
    for _ in range(count):
        sweep(laid_out)


@numba.njit
def stream(work, size, count):
    """Read the same cells and do nothing else: eight independent sums, so only the cache limits it."""
    cells = simd.at(simd.pointer(work), size * size)
    a = b = c = d = e = f = g = h = simd.splat(cells, 0)
    for _ in range(count):
        for i in range(0, size * size, 128):
            a, b = a + simd.load(cells, i), b + simd.load(cells, i + 16)
            c, d = c + simd.load(cells, i + 32), d + simd.load(cells, i + 48)
            e, f = e + simd.load(cells, i + 64), f + simd.load(cells, i + 80)
            g, h = g + simd.load(cells, i + 96), h + simd.load(cells, i + 112)
    return simd.hsum(a + b + c + d + e + f + g + h)


@pytest.mark.parametrize("n", [16, 64, 128, 256])
def test_sweep_against_cache_bandwidth(race, row, n):
    """A sweep uses each cell twice. The second use is from L1, so the limit is one read there and one where K lives."""
    raw = np.ones(n * (2 * n + 16) + 2 * 64 * 64 + 16, np.float32)
    work, count = raw[-raw.ctypes.data % 64 // 4 :], 2**27 // n**2
    (ours, where_it_lives, first_level), _ = race(
        lambda: sweeps(work, n, count),
        lambda: stream(work, n, count),
        lambda: stream(work, 64, 2**27 // 64**2),
    )
    row(
        share_of_limit=(where_it_lives + first_level) / ours,
        gflops=4 * 2**27 / ours / 1e9,
        read_gb_s=4 * 2**27 / where_it_lives / 1e9,
    )
