"""Importing what a command line or a study file names as `module:name`. Nothing stored is ever passed here."""

import importlib
import os
import sys
from typing import Any

from .base import Auto, OwnPolicy


def imported(spelled: str, folder: str | os.PathLike[str]) -> Any:
    """The module is looked for in `folder` first, and then wherever Python looks."""
    module, _, name = spelled.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), name)):
        raise ValueError(f"{spelled!r} must be written module:name, as in my_file:Counts for a class in my_file.py")
    sys.path.insert(0, place := os.path.abspath(folder))
    try:
        importlib.invalidate_caches()
        found = importlib.import_module(module)
    except Exception as error:  # it is the user's code
        raise ValueError(f"cannot import {module!r} for {spelled!r}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(place)
    if not hasattr(found, name):
        raise ValueError(f"the module {module!r} has nothing called {name!r}")
    return getattr(found, name)


def policy_named(spelled: str, folder: str | os.PathLike[str]) -> Any:
    """`module:Class` alone, or `auto+module:Class+...` as experts. Any other name is returned as it is."""
    if ":" not in spelled:
        return spelled
    if spelled.startswith("auto+"):
        return Auto(*(imported(part, folder) for part in spelled.split("+")[1:]))
    return OwnPolicy(imported(spelled, folder))
