"""How each policy is drawn: the same in every plot, and unlike any other in colour and in marker."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple


class Look(NamedTuple):
    colour: str
    marker: str


# Okabe and Ito's colours, then Tol's, which colour-blind readers can tell apart.
_NAMED = {
    "auto": Look("#0072B2", "o"),
    "poisson": Look("#D55E00", "s"),
    "paper": Look("#009E73", "^"),
    "kernel": Look("#CC79A7", "v"),
    "cumulative": Look("#E69F00", "D"),
    "random": Look("#555555", "x"),
    "greedy": Look("#56B4E9", "P"),
    "weitzman": Look("#882255", "<"),
    "weitzman-conditional": Look("#332288", ">"),
    "ogd": Look("#999933", "p"),
    "move-to-front": Look("#44AA99", "h"),
    "neighbours": Look("#AA4499", "d"),
    "advice": Look("#117733", "+"),
    "optimistic-weitzman": Look("#EE3377", "X"),
    "online-greedy": Look("#7B4FB5", "*"),
    "optimum": Look("#000000", "_"),
}
_SPARE = [
    Look("#CC3311", "1"),
    Look("#663333", "2"),
    Look("#225555", "3"),
    Look("#997700", "4"),
    Look("#6699CC", "8"),
    Look("#EE8866", "H"),
]


def looks(policies: Iterable[str]) -> dict[str, Look]:
    """A policy of the user's takes a look by its name, or the next that is free. Beyond 22 policies, looks repeat."""
    names = list(dict.fromkeys(policies))
    found = {name: _NAMED[name] for name in names if name in _NAMED}
    unused = [look for name, look in _NAMED.items() if name not in found]
    for name in (name for name in names if name not in found):
        first = zlib.crc32(name.encode(errors="replace")) % len(_SPARE)
        choices = [*_SPARE[first:], *_SPARE[:first], *reversed(unused)]
        found[name] = next((look for look in choices if look not in found.values()), choices[len(found) % len(choices)])
    return found
