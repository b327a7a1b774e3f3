"""The entropic projection on each back end."""

from torch import Tensor

from .. import backends
from .solver import Sweep, project_cold, sweep


def sweeper(backend: str) -> Sweep:
    """The sweeps that the torch solver runs: on a GPU, tiled kernels that make no temporaries."""
    return backends.kernels(backend, "tiled").sweep if backend == "triton" else sweep


def project(logits: Tensor, tol: float, budget: int, backend: str) -> tuple[Tensor, Tensor, Tensor]:
    """[N, n, n] logits -> x, residual, sweeps, from cold."""
    if len(logits) and backends.fits(backend, logits.shape[-1]):
        return backends.kernels(backend, "projection").project(logits, tol, budget)
    log_x, residual, sweeps = project_cold(logits, tol, budget, sweeper(backend) if len(logits) else sweep)
    return log_x.exp(), residual, sweeps
