"""Users' text: making it safe to show, and telling which names are the same."""

import unicodedata
from collections.abc import Callable, Sequence

_ALIKE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"), "") | dict.fromkeys(
    map(ord, "\u2010\u2011"), "-"
)
IS = " = "  # between a column and one of its words, in the name of a feature
MOST_WORDS = 64  # that a column of features may have


def visible(text: str) -> str:
    """`text` with control and direction characters spelled out, so that it cannot move a cursor or a line."""
    hidden = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\ufffe\uffff"
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in hidden else c for c in text
    )


def tidy(name: str) -> str:
    """The spelling in which a name from a file is shown."""
    return unicodedata.normalize("NFC", name).replace("\u00a0", " ")


def look(name: str) -> str:
    """The same for all names that look the same: accents composed, one kind of space, and nothing invisible."""
    return " ".join(unicodedata.normalize("NFC", name.translate(_ALIKE)).split())


def places_by_name(names: Sequence[str]) -> Callable[[str], int | None]:
    """Finds a name among these: as it was typed, or else the first that looks the same."""
    typed, alike = ({key(name): place for place, name in reversed(list(enumerate(names)))} for key in (tidy, look))
    return lambda name: typed.get(tidy(name), alike.get(look(name)))
