"""The comparison that `backend="auto"` makes before it trusts a GPU's kernels."""

import math

import torch

from ..learners.learner import Learner
from ..problem.randomness import instance_keys, uniform
from ..projection.dispatch import project


def compare_with_torch(backend: str, device: torch.device, dtype: torch.dtype) -> None:
    """Raise if the on-chip, tiled or round kernels differ from torch on a small input."""
    keys = instance_keys(0, torch.arange(2, device=device))

    def check(what: str, ours: torch.Tensor, theirs: torch.Tensor, share: float = 1.0) -> None:
        if not float(torch.isclose(ours, theirs, 2e-3, 2e-3).float().mean()) >= share:
            raise RuntimeError(f"the {backend} kernels and torch disagree on {what}")

    for n in (13, 130):
        logits = 6 * uniform(keys, n * n, dtype).view(-1, n, n)
        ours_x, their_x = (n * project(logits, 1e-4, 10_000, name)[0] for name in (backend, "torch"))
        check("a projection", ours_x, their_x)
    values = 12 * uniform(keys, 6 * 13, dtype).view(2, 6, 13)
    values = values.where(values < 9, math.inf)
    ours, theirs = (
        Learner(13, policy="poisson", tol=1e-5, backend=name, batch_shape=(2,), dtype=dtype, device=device)(values)
        for name in (backend, "torch")
    )
    check("the relaxed cost", ours.relaxed_cost, theirs.relaxed_cost)
    # Two arrivals within rounding error of each other may swap.
    check("the cost played", ours.cost, theirs.cost, share=0.9)
