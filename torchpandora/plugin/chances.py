"""Each test's chance of finding this build's failure, if the tests that go before it have not.

A past fault is a set of tests that began to fail together. The coming fault is taken to be like one of those, most of
all like one that came with a change to the same files. So the greedy rule for Min Sum Set Cover applies: the next test
is the one that catches most of the remaining weight of faults for its time.
"""

import collections
import heapq
import math
import posixpath
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..build_history import Fault, History, Record

FAILED_LAST, NEW, OTHER = range(3)  # the tiers, in the order in which they run
_LEAST = 0.05  # of the mean duration, which is added to each: the shortest are mostly noise
_SAME_FILE, _SAME_FOLDER = 8.0, 1.0  # what each adds to a fault's weight of 1
_FADE = 0.99  # of a fault's weight, for each later one
_MISSED = 0.05  # the share of a fault's weight that is left once a test has passed that caught it then
_UNSEEN = 100.0  # the weight of faults unlike any that is known
_ALIKE = 1.0  # each case of a test function that has passed adds this to the divisor of the next one's chance
_NAMED, _EDITED = 8.0, 30.0  # how much likelier a test is to fail if it is named like a changed file, or is in one


class Estimate(NamedTuple):
    tier: int
    chance: float
    seconds: float
    shared: float  # the seconds of the fixtures that it shares


def _words(text: str) -> set[str]:
    return {word.removesuffix("s") for word in re.findall(r"[a-z0-9]+", text.lower())}


def _function_of(name: str) -> str:
    return name.partition("[")[0]


def _suspicion(names: Sequence[str], changed: Sequence[str]) -> list[float]:
    """For each test, from its name alone. A word that it shares with a changed path counts by how rare it is."""
    edited, wanted = set(changed), set().union(*map(_words, changed))
    shared = {function: _words(function) & wanted for function in map(_function_of, names)}
    counts = collections.Counter(word for words in shared.values() for word in words)
    rarity = {word: math.log(len(shared) / count) / math.log(len(shared) + 1) for word, count in counts.items()}
    likeness = {function: math.fsum(map(rarity.__getitem__, words)) for function, words in shared.items()}
    return [1 + _NAMED * likeness[_function_of(name)] + _EDITED * (name.partition("::")[0] in edited) for name in names]


def _weight(fault: Fault, changed: Sequence[str]) -> float:
    def overlap(ours: set[str], theirs: set[str]) -> float:
        return len(ours & theirs) / math.sqrt(len(ours) * len(theirs) or 1)

    files = set(fault.changed), set(changed)
    folders = [set(map(posixpath.dirname, own)) for own in files]
    return 1 + _SAME_FILE * overlap(*files) + _SAME_FOLDER * overlap(*folders)


def _greedy_chances(
    names: Sequence[str], seconds: Sequence[float], priors: Sequence[float], history: History, changed: Sequence[str]
) -> list[float]:
    """What each test catches at its turn in the greedy order. No chance rises, so a stale entry is put back."""
    weights = [_weight(fault, changed) * _FADE**age for age, fault in enumerate(reversed(history.faults))]
    total, caught = sum(weights) + _UNSEEN, collections.defaultdict(list)
    for number, fault in enumerate(reversed(history.faults)):
        for name in fault.failed:
            caught[name].append(number)
    functions, passed, unseen = list(map(_function_of, names)), collections.Counter[str](), _UNSEEN / (sum(priors) or 1)

    def chance(place: int) -> float:
        known = sum(weights[number] for number in caught.get(names[place], ()))
        return (known + unseen * priors[place] / (1 + _ALIKE * passed[functions[place]])) / total

    # Only the best case of each function waits in the queue, since the others would all be put back at its turn.
    cases: dict[tuple[str, str], list[int]] = {}
    for place in sorted(range(len(names)), key=lambda place: (priors[place] / seconds[place], -place)):
        cases.setdefault((functions[place], names[place] * (names[place] in caught)), []).append(place)
    queue = [(-math.inf, own[-1], own) for own in cases.values()]
    heapq.heapify(queue)
    found = [0.0] * len(names)
    while queue:
        promised, place, own = heapq.heappop(queue)
        found[place] = chance(place)
        if -found[place] / seconds[place] <= promised:
            passed[functions[own.pop()]] += 1
            for number in caught.get(names[place], ()):
                weights[number] *= _MISSED
        if own:
            heapq.heappush(queue, (-chance(own[-1]) / seconds[own[-1]], own[-1], own))
    return found


def estimates(names: Sequence[str], history: History, changed: Sequence[str]) -> list[Estimate]:
    """One that was always skipped is not new, and is taken to be like the others."""
    records = [history.tests.get(name) or Record() for name in names]
    durations = [record.mean_seconds for record in records if record.runs]
    usual = sum(durations) / max(1, len(durations)) or 1
    seconds = [record.mean_seconds + _LEAST * usual if record.runs else usual for record in records]
    chances = _greedy_chances(names, seconds, _suspicion(names, changed), history, changed)
    tiers = [
        NEW if name not in history.tests else FAILED_LAST if record.failed_last else OTHER
        for name, record in zip(names, records, strict=True)
    ]
    return list(map(Estimate, tiers, chances, seconds, (record.shared for record in records)))
