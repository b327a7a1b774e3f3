"""Lining up the rows of two data frames by their index."""

from typing import Any


def in_order_of(values: Any, other: Any, name: str, strict: bool = True) -> Any:
    """`other` with its rows as those of the frame `values` are, if both have an index.

    An index that pandas made up says nothing against another, so those rows go by position. Any other mismatch is
    refused, if `strict`.
    """
    if not (hasattr(values, "iloc") and hasattr(other, "iloc") and values.ndim == 2):
        return other
    ours, theirs = values.index, other.index
    if ours.equals(theirs):
        return other
    if theirs.is_unique and (places := theirs.get_indexer(ours)).min(initial=0) >= 0:
        return other.iloc[places]
    if not strict or any(index.tolist() == list(range(len(index))) for index in (ours, theirs)) or len(theirs) == 1:
        return other
    lacking = [label for label in ours if label not in theirs]
    cause = f"has no row {lacking[0]!r}" if lacking else "repeats its labels in another order"
    raise ValueError(
        f"{name} is matched to the values by its index, which {cause}; to go by position, pass .to_numpy()"
    )
