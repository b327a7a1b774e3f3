"""A user's policies, matroids, distributions and adversaries in a study. Each is stored as a name, with digests."""

import dataclasses
import functools
import hashlib
import itertools
from pathlib import Path
from typing import Any

from torch.distributions import Distribution

from ..algorithms.base import Auto, OwnPolicy
from ..algorithms.calling import name_of
from ..algorithms.loading import imported, policy_named
from ..learners.policies import POLICIES, Policy, check_policy
from ..problem.matroids import Matroid
from ..problem.plan import Plan
from .cells import OPTIMUM
from .digests import of_contents, of_outline


@dataclasses.dataclass(frozen=True)
class NamedPlan:
    """A plan as plain lists. It may call the boxes by name, so it is checked against each data set."""

    plan: Plan

    @classmethod
    def of(cls, plan: Plan) -> "NamedPlan":
        return cls(Plan(*(part.tolist() if hasattr(part, "tolist") else part for part in plan)))

    def __str__(self) -> str:
        return f"plan {hashlib.sha256(repr(tuple(self.plan)).encode()).hexdigest()[:8]}"


def _spelled(name: str, parameters: dict[str, Any]) -> str:
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in parameters.items())})" if parameters else name


@dataclasses.dataclass
class Namer:
    """Names the things of one [[data]] entry. `objects` has those of the whole study, and modules are in `base`."""

    base: Path
    objects: dict[str, Any]
    outlines: dict[str, str] = dataclasses.field(default_factory=dict)
    contents: dict[str, str] = dataclasses.field(default_factory=dict)

    def keep(self, name: str, thing: Any) -> str:
        contents, known = of_contents(name, thing), self.objects.setdefault(name, thing)
        if known is not thing and known != thing and of_contents(name, known) != contents:
            kind = "policies" if isinstance(thing, Policy | OwnPolicy) else "objects"
            raise ValueError(f"two {kind} are called {name!r}; give them different names or labels")
        if outline := of_outline(thing):
            self.outlines[name] = outline
        self.contents |= contents
        return name

    def name(self, thing: Any) -> str:
        if isinstance(thing, Matroid | Distribution):
            return self.keep(f"{type(thing).__name__} {str(of_outline(thing))[:6]}", thing)
        return self.keep(str(thing) if isinstance(thing, Policy | OwnPolicy | NamedPlan) else name_of(thing), thing)

    def code(self, given: Any) -> Any:
        """The name of a stream's `draw` or `adversary`, or of each in a list."""
        if isinstance(given, list | tuple):
            return [self.code(own) for own in given]
        return self.keep(given, imported(given, self.base)) if isinstance(given, str) else self.name(given)

    def policies(self, given: Any) -> list[str]:
        """The names that one item of `policy` stands for."""
        if isinstance(given, dict):
            return self._sweep(dict(given))
        if not isinstance(given, str):
            return [self.name(given if isinstance(given, NamedPlan) else check_policy(given))]
        if ":" in given:
            return [self.keep(given, policy_named(given, self.base))]
        return [self.keep(given, Policy(*given.split("+", 1))) if "+" in given else given]

    def _sweep(self, table: dict[str, Any]) -> list[str]:
        """An `algorithm`, perhaps a `label`, and the algorithm's parameters, of which each list is an axis."""
        given, label = table.pop("algorithm", None), table.pop("label", None)
        policy = policy_named(given, self.base) if isinstance(given, str) else given and check_policy(given)
        if not isinstance(policy, OwnPolicy) or len(policy.algorithms) != 1:
            raise ValueError('a policy that is a table needs one algorithm of your own: algorithm = "module:Class"')
        if label is not None and not (isinstance(label, str) and label.strip()):
            raise ValueError(f"a policy's label must be text, not {label!r}")
        if label and label.partition("+")[0] in (*POLICIES, OPTIMUM):
            raise ValueError(f"the label {label!r} would pass for a policy of the library's; choose another")
        axes = {key: values for key, values in table.items() if isinstance(values, list)}
        if not all(axes.values()):
            raise ValueError("each list of an algorithm's parameter needs at least one value")
        stem = "auto+" * isinstance(policy, Auto) + label if label else given if isinstance(given, str) else str(policy)
        names = []
        for values in itertools.product(*axes.values()):
            swept = dict(zip(axes, values, strict=True))
            made = type(policy)(functools.partial(policy.algorithms[0], **table | swept))
            names.append(self.keep(_spelled(stem, swept if label else table | swept), made))
        return names
