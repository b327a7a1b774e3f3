"""From options to the strategy that they describe."""

import torch
from torch import Tensor

from ..problem.constraints import Constraint
from .bandit_feedback import BanditFeedback
from .full_feedback import FullFeedback
from .non_adaptive.fixed_set import FixedSet
from .options import Options
from .strategy import FRESH, Makeup, Strategy


def strategy_for(
    options: Options, constraint: Constraint, keys: Tensor, dtype: torch.dtype, backend: str, makeup: Makeup = FRESH
) -> Strategy:
    """A strategy that has learned nothing, on the device of `keys`."""
    if options.against == "non-adaptive":
        return FixedSet(options, constraint, keys, dtype, backend, makeup)
    kind = BanditFeedback if options.feedback == "bandit" else FullFeedback
    return kind(options, constraint, keys, dtype, backend, makeup)
