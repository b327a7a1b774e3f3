"""Adding boxes to a learner and taking them away, with what it has learned of the rest."""

import dataclasses
from collections.abc import Sequence

import torch

from ..problem.constraints import Constraint
from ..problem.costs import Fixed
from .state import BoxChange, Stateful
from .strategy import Strategy


def with_boxes(old: Strategy, kept: Sequence[int], constraint: Constraint, costs: Fixed) -> Strategy:
    """A strategy on the boxes `kept`, followed by as many new ones as `constraint` has room for."""
    since = None if old.estimator is None else old.rounds
    composition = old.composition._replace(
        experts=list(old.ensemble.experts), varying_since=since, changed_at=old.rounds
    )
    options = dataclasses.replace(old.options, opening_cost=costs)
    new = Strategy(options, constraint, old.keys.clone(), old.like.dtype, old.backend_name, composition, old.edition)
    new.rounds, new.labels = old.rounds, old.labels
    numbers = torch.tensor(kept, dtype=torch.int64, device=old.keys.device)
    change = BoxChange(numbers, constraint.n - len(kept), old.costs.timeline, new.costs.timeline)
    with torch.no_grad():
        if new.estimator is None:
            ratio = old.like.new_full((len(old.keys),), old.fixed_costs.unit / new.fixed_costs.unit)
        else:
            new.estimator.inherit(old.estimator, change)
            ratio = new.estimator.renew()
        theirs = dict(old.named_modules())
        for name, part in new.named_modules():
            if isinstance(part, Stateful) and part is not new.estimator:
                part.inherit(theirs[name], change._replace(after=new.costs.timeline))
                part.rescale(ratio)
    return new
