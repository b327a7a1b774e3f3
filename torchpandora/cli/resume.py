"""`--resume`: a saved learner, and a new file in its terms."""

import collections
import dataclasses
import math
import sys
import warnings
from typing import Any

import torch

from ..algorithms.loading import policy_named
from ..io.doubt import counted, listed
from ..io.settings import DECISIVE
from ..learners.learner import Learner
from ..problem.intake import known_features
from ..problem.matroids import describe
from ..problem.names import columns_at
from ..problem.sources import Baskets
from ..problem.table import Table
from ..text import places_by_name
from .devices import device_of
from .inputs import Inputs, as_inputs, read_table, selection
from .terminal import say


def _refuse(name: str, stored: Any, given: Any) -> None:
    raise ValueError(f"the saved learner has {name} = {stored}, not {given}; leave that option out to resume")


def _recall_meaning(args: Any, meaning: dict[str, Any]) -> None:
    """The file is read as the earlier ones were. What would change the goal cannot be given anew."""
    for name in DECISIVE:
        if (given := getattr(args, name)) is not None and (given or None) != (meaning.get(name) or None):
            _refuse(name, meaning.get(name), given)
    for name, stored in meaning.items():
        if getattr(args, name) is None:
            setattr(args, name, stored)


def _with_boxes(table: Table, names: list[str]) -> Table:
    """With a column for each of `names`, which include its own. Those that it lacks are absent."""
    own, rounds = {name: box for box, name in enumerate(table.names)}, table.values.shape[0]
    source = torch.tensor([own.get(name, -1) for name in names])

    available = table.available
    if isinstance(table.values, Baskets):  # a basket names only what is useful, so nothing says that a box is gone
        values: Any = table.values.renumbered(source.argsort()[-len(own) :], len(names))
    else:
        values = columns_at(table.values, source, math.inf)
        available = (
            torch.ones(rounds, len(own), dtype=torch.bool) if available is None and len(own) < len(names) else available
        )
    return dataclasses.replace(
        table,
        values=values,
        names=names,
        opening_cost=columns_at(table.opening_cost, source, 0),
        available=columns_at(available, source, False),
        advice=columns_at(table.advice, source, -math.inf),
    )


def _with_features(table: Table, known: list[str] | None) -> Table:
    """With the features that the learner knows, in its order."""
    if table.features is None or known is None:
        return table
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        features, names = known_features(table.features, known, table.feature_names)
    said = (*table.warnings, *(str(warning.message) for warning in heard))
    return dataclasses.replace(table, features=features, feature_names=names, warnings=said)


def _as_known(names: list[str], known: list[str]) -> list[str]:
    """In the learner's spelling, unless that would make two of them one."""
    spelled = [
        name if place is None else known[place]
        for name, place in zip(names, map(places_by_name(known), names), strict=True)
    ]
    counts = collections.Counter(spelled)
    return [own if counts[own] == 1 else name for name, own in zip(names, spelled, strict=True)]


def resumed(args: Any) -> tuple[Learner, Inputs]:
    """Options that are given must be those that it was saved with."""
    own = {"policy": policy_named(args.policy, ".")} if ":" in (args.policy or "") else {}
    learner = Learner.load(args.resume, device=device_of(args), backend=args.backend, learn=True, **own)
    learner.names = known = learner.names or [f"box {box}" for box in range(learner.n_boxes)]
    if learner.meaning is not None:
        _recall_meaning(args, learner.meaning)
    table = read_table(args)
    table = dataclasses.replace(table, names=_as_known(table.names, known))
    table = _with_features(table, learner.feature_names)
    new, gone = sorted(set(table.names) - set(known)), sorted(set(known) - set(table.names))
    if len(gone) == len(known) and not isinstance(table.values, Baskets):
        raise ValueError(f"the file has none of the saved learner's boxes, such as {listed(known, 3)}")

    fixed = {}
    if table.opening_cost is not None and table.opening_cost.ndim == 1:
        fixed, table = (
            dict(zip(table.names, table.opening_cost.tolist(), strict=True)),
            dataclasses.replace(table, opening_cost=None),
        )
        stored = learner.strategy.options.opening_cost
        for name, cost in zip(known, stored if isinstance(stored, tuple) else [stored] * len(known), strict=True):
            if fixed.get(name, cost) != cost:
                _refuse(f"the cost of {name!r}", cost, fixed[name])
    if new:
        if not learner.strategy.constraint.uniform and not args.matroid:
            raise ValueError(f"the file has the new boxes {listed(new)}; give the --matroid that includes them")
        if isinstance(learner.strategy.options.opening_cost, tuple) and not fixed:
            raise ValueError(f"the file has the new boxes {listed(new)}; give their costs with --costs")
        matroid = selection(args, [*known, *new]) if args.matroid else None
        learner.add_boxes(new, opening_cost=[fixed[name] for name in new] if fixed else None, select=matroid)
        say(f"added {counted(len(new), 'new box')} to the saved learner: {listed(new)}", sys.stderr)
    if gone:
        how = "never useful" if isinstance(table.values, Baskets) and table.available is None else "absent"
        say(
            f"the file lacks {len(gone):,} of the saved learner's boxes, "
            f"which are kept and taken as {how}: {listed(gone)}",
            sys.stderr,
        )
    inputs = as_inputs(args, _with_boxes(table, [*known, *new]), learner.strategy.like.dtype)

    given = inputs.options | {"dtype": args.dtype, "replicas": args.replicas}
    header = learner.get_extra_state()
    kept = header | header["options"] | {"replicas": len(learner.keys)}
    if args.matroid or args.select is not None:
        given["select"] = describe(inputs.data.constraint.matroid)
    for name, value in given.items():
        if value is not None and name not in own and value != kept[name]:
            _refuse(name, kept[name], value)
    inputs.data = inputs.data._replace(constraint=learner.strategy.constraint)
    return learner, inputs
