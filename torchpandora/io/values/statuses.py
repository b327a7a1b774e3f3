"""Which runs succeeded, by the words for their statuses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...text import look
from .. import vocabulary
from ..doubt import Doubt, Reading, flag, listed
from ..formats.cells import is_missing
from ..settings import Settings


class Verdicts(NamedTuple):
    """For each of some words."""

    succeeded: np.ndarray
    skipped: np.ndarray  # the box was not run


def unplaced(statuses: Sequence[str]) -> list[str]:
    """The words that are known neither for a success, nor for a failure, nor for a run that was left out."""
    known = vocabulary.SUCCESS | vocabulary.SKIPPED
    return [
        word for word in statuses if not (is_missing(word) or word.lower() in known or vocabulary.names_a_failure(word))
    ]


def success_guess(statuses: Sequence[str]) -> list[str]:
    """The words that are known for success. Without any, the others are all answers if some run has failed."""
    known, rest = [word for word in statuses if word.lower() in vocabulary.SUCCESS], unplaced(statuses)
    answers = [word for word in rest if word.lower().startswith(("true", "false"))]
    beside_failures = (answers or rest) if len(rest) < len(statuses) else []
    return known or beside_failures or [word for word in answers if word.lower() == "true"] or rest[:1] or ["ok"]


def not_placed(statuses: Sequence[str], good: Sequence[str]) -> str:
    """A clause on the words that a guess takes for failures only because it does not know them."""
    unknown = [word for word in unplaced(statuses) if word not in good]
    return f" ({listed(unknown)} could not be placed, and would fail)" * bool(unknown)


def verdicts(words: Sequence[str], where: str, settings: Settings, notes: list[str]) -> Verdicts:
    """By --success, or else by --failed and the usual words. `where` names the words' place."""
    plain = [look(word).lower() for word in words]
    failed = [word in settings.failures or vocabulary.names_a_failure(word) for word in plain]
    skipped = [word in vocabulary.SKIPPED and word not in settings.failures for word in plain]
    unknown = [
        word
        for word, *known in zip(plain, failed, skipped, strict=True)
        if not (any(known) or word in vocabulary.SUCCESS)
    ]
    if settings.success:
        named = {look(word).lower() for word in settings.success} - settings.failures
        good = [word in named for word in plain]
    else:
        good = [not (bad or idle or is_missing(word)) for word, bad, idle in zip(plain, failed, skipped, strict=True)]
    # A word that is not known is a success only if nothing else could be.
    sure = settings.success or settings.failed or not unknown or (sum(good) == len(unknown) == 1 and any(failed))
    if not any(good) or not sure:
        guess = success_guess(words)
        ways = [Reading(f"{listed(guess)} alone{not_placed(words, guess)}", flag("success", ",".join(guess)))] * bool(
            set(guess) & set(words)
        )
        raise Doubt(f"{where} holds {listed(words, 12)}, so say which count as success, with --success", ways)
    notes.append(f"infinite unless {where} is {listed([word for word, ok in zip(words, good, strict=True) if ok])}")
    idle = np.array(skipped) & ~np.array(good)
    if idle.any():
        notes.append(f"absent where it is {listed([word for word, own in zip(words, idle, strict=True) if own])}")
    return Verdicts(np.array(good), idle)
