"""From options to the strategy that they describe."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..problem.constraints import Constraint
from .bandit_feedback import BanditFeedback
from .full_feedback import FullFeedback
from .non_adaptive.fixed_set import FixedSet
from .options import Options
from .strategy import Strategy


def strategy_for(
    options: Options,
    constraint: Constraint,
    keys: Tensor,
    dtype: torch.dtype,
    backend: str,
    members: Sequence[str] | None = None,
) -> Strategy:
    """A fresh strategy, on the device of `keys`. For `auto`, `members` replaces the present line-up."""
    if options.against == "non-adaptive":
        return FixedSet(options, constraint, keys, dtype, backend)
    kind = BanditFeedback if options.feedback == "bandit" else FullFeedback
    return kind(options, constraint, keys, dtype, backend, members)
