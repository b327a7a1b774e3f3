"""What boxes have cost and found with bandit feedback, where costs vary.

A box that is opened after a miss meets the harder rounds. Its plain mean cost would hold that against it, and would say
nothing of which box to turn to after a miss. So there are two records: of all its openings, and of those later ones.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome
from torchpandora_kernels.constants import ABSENT, LATER

from ....backends import operation
from ....problem.stretch import Stretch
from ...state import Stateful, running, sums


class Openings(NamedTuple):
    """Sums [instances, boxes] over some openings."""

    tries: Tensor
    found: Tensor  # finite values
    paid: Tensor


def _before(terms: Tensor) -> Tensor:
    """The sum over the earlier places."""
    return torch.nn.functional.pad(terms[..., :-1], (1, 0)).cumsum(-1)


@operation()
def count_spending(record: Tensor, stretch: Stretch, outcome: Outcome, expected: Tensor) -> Tensor:
    """Add the searches to `record`, in place. Return each box's eased cost [instances, rounds, boxes], or ABSENT.

    If the boxes before it cost m > 1 times what was `expected` [instances, boxes], a cost is eased by dividing by m.
    The record of all openings sums the eased costs. A later opening follows a miss, while the selection is incomplete.
    """
    order = outcome.order.long()
    places = torch.arange(order.shape[-1], device=order.device)
    opened = places < outcome.totals.opened[:, :, :1]
    finite = stretch.values.gather(-1, order).isfinite() & opened
    charges = stretch.costs.expand(order.shape).gather(-1, order).where(opened, 0)
    paid, usual = _before(charges), _before(expected[:, None].expand(order.shape).gather(-1, order))
    eased = (charges * usual / paid).where(paid > usual, charges)
    later = opened & (_before(finite.long()) < places.minimum(stretch.needs[..., None]))
    terms = torch.stack([*Openings(opened, finite, eased), *Openings(later, later & finite, later * charges)], 2)
    record.copy_(running(record, terms.scatter(-1, order[:, :, None].expand(terms.shape), terms))[:, -1])
    return eased.scatter(-1, order, eased.where(opened, ABSENT))


class Spending(Stateful):
    """The state of `count_spending`."""

    per_box = {"record": 0}
    record: Tensor  # [instances, 6, boxes]: the `Openings` of all, then of the later ones

    def __init__(self, like: Tensor, surcharge: float) -> None:
        super().__init__()
        self.surcharge = surcharge
        self.keep(record=sums(like, 2 * LATER, like.shape[1]))

    @staticmethod
    def _named(record: Tensor) -> tuple[Openings, Openings]:
        rows = record.unbind(1)
        return Openings(*rows[:LATER]), Openings(*rows[LATER:])

    def costs(self, usual: Tensor) -> Tensor:
        """Each box's mean eased cost, or its `usual` one if it was never opened."""
        every, _ = self._named(self.record)
        return ((every.paid + self.surcharge) / every.tries).to(usual.dtype).where(every.tries > 0, usual)

    def rates(self, prior_hits: float) -> Tensor:
        """The share of each box's openings that found a finite value."""
        every, _ = self._named(self.record)
        return (every.found + prior_hits) / (every.tries + (prior_hits + 1))

    def after_a_miss(self, costs: Tensor, prior_hits: float) -> Tensor:
        """The factor by which each box's finds over cost change. One imagined opening changes as all the boxes' do."""
        later, rates = self._named(self.record)[1], self.rates(prior_hits)
        seen, usual = torch.stack([later.found, later.paid]), torch.stack([rates, costs])
        pooled = (seen.sum(-1, keepdim=True) + 1) / ((usual * later.tries).sum(-1, keepdim=True) + 1)
        found, paid = pooled.addcdiv(seen, usual)
        return (found / paid).to(costs.dtype)

    def count(self, stretch: Stretch, outcome: Outcome | None, expected: Tensor) -> Tensor:
        """See `count_spending`. Without an `outcome`, every box that was there is shown, and no cost is eased."""
        if outcome is not None:
            return stretch.backend.run(count_spending, self.record, stretch, outcome, expected)
        charges = stretch.costs.expand(stretch.values.shape)
        terms = torch.stack(Openings(charges >= 0, stretch.values.isfinite(), charges.clamp(min=0)), 2)
        self.record[:, :LATER] = running(self.record[:, :LATER], terms)[:, -1]
        return charges

    def fade(self, most: Tensor) -> None:
        """To at most this many openings of each box, [instances, 1]."""
        self.record *= (most / self._named(self.record)[0].tries).clamp(max=1)[:, None]

    def rescale(self, ratio: Tensor) -> None:
        for openings in self._named(self.record):
            openings.paid.mul_(ratio[:, None])
