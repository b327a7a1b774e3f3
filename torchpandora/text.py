"""Users' text, made safe to show."""

import unicodedata


def visible(text: str) -> str:
    """`text` with control and direction characters spelled out, so that it cannot move a cursor or a line."""
    hidden = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\ufffe\uffff"
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in hidden else c for c in text
    )
