"""Where the command computes, and in what type."""

import math
import sys
from typing import Any

from ..problem.table import Table
from .terminal import say

_BOXES_A_CORE = 256  # over all the runs: with fewer, a core is as quick as a GPU
_NEGLIGIBLE = 1e-4  # of a usual opening cost


def device_of(args: Any) -> Any:
    import torch

    from ..studies.ranks import own_device

    try:
        torch.ones(1, device=(device := own_device(args.device))).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(f"--device {args.device} cannot be used: {str(error).splitlines()[0][:200]}") from None
    return device


def suits_float32(table: Table, opening_cost: float | None, tol: float | None) -> bool:
    """Whether rounding to it is negligible in every value and cost. Most GPUs are dozens of times slower in float64."""
    import torch

    if not isinstance(table.values, torch.Tensor) or (tol is not None and tol < _NEGLIGIBLE):
        return False
    costs = torch.as_tensor(next(own for own in (opening_cost, table.opening_cost, 1) if own is not None)).double()
    positive = costs[(costs > 0) & (costs < math.inf)]
    usual = float(positive.median()) if len(positive) else 1.0
    largest = max(float(own.nan_to_num(0, 0, 0).abs().max()) for own in (table.values, costs))
    return 1e-20 < usual < 1e20 and largest * 2**-24 <= _NEGLIGIBLE * usual


def note_a_small_batch(device: Any, runs: int, n: int) -> None:
    """A GPU takes about as long for one run as for thousands."""
    import torch

    enough = math.ceil(_BOXES_A_CORE * torch.get_num_threads() / n)
    if device.type == "cuda" and runs < enough:
        batch = f"{runs:,} run{'s' * (runs > 1)} of {n:,} boxes"
        say(f"Note: a GPU gains little on {batch}. Below about {enough:,} runs, --device cpu is faster.", sys.stderr)
