"""Calling a user's function with what it asks for, and naming it."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..problem.randomness import as_normal, derive, uniform


def name_of(thing: Any) -> str:
    """A class's or a function's name, with the arguments of a `functools.partial`."""
    if not isinstance(thing, functools.partial):
        return getattr(thing, "__name__", type(thing).__name__)
    plain = bool, int, float, str, tuple, list, type(None)
    given = [*(("", own) for own in thing.args), *((f"{key}=", own) for key, own in thing.keywords.items())]
    shown = (key + (repr(own) if isinstance(own, plain) else name_of(own)) for key, own in given)
    return f"{name_of(thing.func)}({', '.join(shown)})"


def asked_for(function: Callable[..., Any], offered: Sequence[str], leading: int) -> dict[str, bool]:
    """Which of the `offered` names it has as parameters, after the `leading` ones, and whether each has a default."""
    if isinstance(function, torch.nn.Module):
        function = function.forward
    parameters = list(inspect.signature(function).parameters.values())
    name = getattr(function, "__qualname__", name_of(function))
    if len(parameters) < leading and not any(p.kind == p.VAR_POSITIONAL for p in parameters):
        raise ValueError(f"{name} must take {leading} positional argument{'s' * (leading > 1)}")
    named = [p for p in parameters[leading:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    for p in named:
        if p.name not in offered and p.default is p.empty:
            raise ValueError(f"{name} asks for {p.name!r}, but can be given only {', '.join(offered)}")
    return {p.name: p.default is not p.empty for p in named if p.name in offered}


def handed(asked: Mapping[str, bool], sources: Mapping[str, Callable[[], Any]], who: str) -> dict[str, Any]:
    """The keyword arguments. A source gives None if the round has no such thing."""
    found = {name: sources[name]() for name in asked}
    for name, value in found.items():
        if value is None and not asked[name]:
            raise ValueError(f"{who} asks for {name}, but none came with the round; give that parameter a default")
    return {name: value for name, value in found.items() if value is not None}


class Random:
    """Random numbers for one call. An instance's depend on its key, and on how many draws the call made before."""

    def __init__(self, keys: Tensor, dtype: torch.dtype) -> None:
        self._keys = keys
        self._dtype = dtype
        self._calls = 0

    def uniform(self, *shape: int) -> Tensor:
        """[instances, *shape], between 0 and 1."""
        self._calls += 1
        return uniform(derive(self._keys, self._calls), math.prod(shape), self._dtype).view(-1, *shape)

    def normal(self, *shape: int) -> Tensor:
        """[instances, *shape], of mean 0 and variance 1."""
        return as_normal(self.uniform(*shape))


def checked(found: Any, shape: Sequence[int], what: str, whole: bool = False) -> Tensor:
    """What a user's function returned, if it is a tensor of this shape and kind."""
    if not isinstance(found, Tensor):
        raise ValueError(f"{what} must be a tensor of shape {list(shape)}, not {type(found).__name__}")
    if found.shape != tuple(shape):
        raise ValueError(f"{what} must have shape {list(shape)}, not {list(found.shape)}")
    if found.dtype == torch.bool or found.is_complex() or (whole and found.is_floating_point()):
        kind = "whole numbers" if whole else "real numbers, such as 0 for a useful box and inf for the others"
        raise ValueError(f"{what} must hold {kind}; it is {found.dtype}")
    return found.detach()
