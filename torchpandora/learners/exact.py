"""The paper's literal update: the minimiser of the summed losses themselves, plus entropy."""

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Followed, FtrlSettings, FtrlState, Wanted

from ..backends import operation
from ..problem.stretch import Stretch
from .ftrl import follow_leader
from .state import Stateful

MAX_BOXES = 10


class Losses(Stateful):
    """The distinct rounds so far, and the weight of each."""

    growing = ("seen", "times")
    in_cost_units = may_be_infinite = ("seen",)
    per_box = {"seen": torch.inf}

    def __init__(self, like: Tensor) -> None:
        if like.shape[-1] > MAX_BOXES:
            raise ValueError(f"update='exact' takes at most {MAX_BOXES} boxes, not {like.shape[-1]}")
        super().__init__()
        self.keep(seen=like.new_zeros(len(like), 0, like.shape[-1]), times=like.new_zeros(len(like), 0))

    def add(self, instance: int, row: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Count one round, and return all of this instance's."""
        count = int((self.times[instance] > 0).sum())
        same = (self.seen[instance, :count] == row).all(-1).nonzero()
        place = int(same[0]) if len(same) else count
        self.reserve(place + 1)
        self.seen[instance, place] = row
        self.times[instance, place] += weight
        known = self.times[instance] > 0
        return self.seen[instance, known], self.times[instance, known]


@operation(stepwise=True)
def follow_exactly(
    losses: Losses, state: FtrlState, stretch: Stretch, settings: FtrlSettings, wanted: Wanted
) -> Followed:
    """x = argmin Σ_rounds g(x) + Σ x ln x / η: a conic program a round, growing with the distinct rounds."""
    from ..reference.programs import exact_leader

    if stretch.constraint.varies:
        raise ValueError("update='exact' needs the same select in every round")

    def solve(live: Tensor, r: int) -> Tensor:
        leaders = []
        for instance in live.tolist():
            rows, times = losses.add(instance, stretch.values[instance, r], stretch.weight[instance, r])
            solvable = stretch.constraint.price(rows).isfinite()  # a round may have lost its boxes
            rows, times = rows[solvable], times[solvable]
            leaders.append(exact_leader(rows, times * state.step[instance], stretch.constraint))
        return torch.stack(leaders).to(state.logits).clamp(min=1e-12).log()

    return follow_leader(state, stretch, settings, wanted, solve)
