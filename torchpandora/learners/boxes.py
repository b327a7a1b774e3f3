"""Adding boxes to a learner and taking them away, with what it has learned of the rest."""

import dataclasses
from collections.abc import Sequence

import torch

from ..problem.constraints import Constraint
from ..problem.costs import Fixed, unit_of
from .buffers import Change, Part
from .build import strategy_for
from .strategy import Strategy


def with_boxes(old: Strategy, kept: Sequence[int], constraint: Constraint, costs: Fixed) -> Strategy:
    """A strategy on the boxes `kept`, followed by as many new ones as `constraint` has room for."""
    since = None if old.makeup.since is None else old.rounds
    makeup = old.makeup._replace(members=old.members(), since=since, changed=old.rounds)
    options = dataclasses.replace(old.options, opening_cost=costs)
    new = strategy_for(options, constraint, old.keys.clone(), old.like.dtype, old.asked, makeup)
    new.rounds, numbers = old.rounds, torch.tensor(kept, dtype=torch.int64, device=old.keys.device)
    change = Change(numbers, constraint.n - len(kept), old.timeline, new.timeline)
    with torch.no_grad():
        if new.ledger is None:
            ratio = old.like.new_full((len(old.keys),), unit_of(old.options.opening_cost) / unit_of(costs))
        else:
            new.ledger.inherit(old.ledger, change)
            ratio = new.ledger.estimate(None if new.known.charges is None else new.known.given)
        change, theirs = change._replace(after=new.timeline), dict(old.named_modules())
        parts = {name: part for name, part in new.named_modules() if isinstance(part, Part) and part is not new.ledger}
        for name, part in parts.items():
            part.inherit(theirs[name], change)
        for part in parts.values():
            part.rescale(ratio)
    return new
