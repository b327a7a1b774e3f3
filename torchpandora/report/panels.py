"""Figures as wide as a paper's column, with a panel for each setting and one legend."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from .style import shortened

COLUMN = 3.3  # inches
FONT = 7  # points
_LINE = 0.135  # inches, of such text in a legend
_STACKED = 4  # more panels than this go two abreast
_LETTERS = 56  # that fit across the column
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a user's text stays text


def _legend_columns(labels: Sequence[str]) -> int:
    longest = max(map(len, labels), default=0)
    return max(1, min(3, len(labels), (_LETTERS + 8) // (longest + 8)))


def grid(titles: Sequence[str], labels: Sequence[str], heights: Sequence[float], abreast: bool = True) -> list[Any]:
    """The axes of a new figure, with these `titles`, and room for a legend of these `labels`.

    The panels are made tall enough for the legend to take at most a third of it.
    """
    across = 2 if abreast and len(titles) > _STACKED else 1
    legend = _LINE * math.ceil(len(labels) / _legend_columns(labels)) + 0.15 * bool(labels)
    rows = list(heights[::across])
    figure = Figure(figsize=(COLUMN, max(sum(rows), 2.1 * legend) + legend), layout="constrained")
    places = figure.add_gridspec(len(rows), across, height_ratios=rows)
    panels = [figure.add_subplot(places[number]) for number in range(len(titles))]
    for ax, title in zip(panels, titles, strict=True):
        unbroken = shortened(title, 2 * _LETTERS).replace(" = ", "\0=\0")
        ax.set_title(
            textwrap.fill(unbroken, (_LETTERS - 12) // across).replace("\0", " "), fontsize=FONT, pad=3, **PLAIN
        )
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=FONT, length=2, pad=2)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set(fontsize=FONT, **PLAIN)
            axis.labelpad = 2
    return panels


def add_legend(figure: Figure, handles: dict[str, Any]) -> Figure:
    labels = [shortened(label, _LETTERS - 4) for label in handles]
    legend = figure.legend(
        handles.values(),
        labels,
        loc="outside lower center",
        ncols=_legend_columns(labels),
        frameon=False,
        fontsize=FONT,
        labelspacing=0.3,
        columnspacing=1.2,
    )
    for text in legend.get_texts():
        text.set(**PLAIN)
    return figure


def _short(number: float, _: Any = None) -> str:
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(number) >= size:
            return f"{number / size:.3g}{letter}"
    return f"{number:.3g}".replace("-", "−")


def mark_rounds(ax: Any, horizons: Sequence[int], most: int) -> None:
    """A logarithmic x axis, with a tick at each of the `horizons` that has room, or else at powers of ten."""
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(numticks=most + 1))
    if horizons:
        ticks, room = [max(horizons)], math.log(max(horizons) / min(horizons)) / most
        for horizon in sorted(horizons, reverse=True):
            ticks += [horizon] if math.log(ticks[-1] / horizon) > room else []
        ax.set_xticks(ticks[::-1])
    ax.xaxis.set_major_formatter(FuncFormatter(_short))
    ax.xaxis.set_minor_locator(NullLocator())


def mark_regrets(ax: Any) -> None:
    """A few plain numbers along the y axis, once all is drawn."""
    low, high = ax.get_ylim()
    if ax.get_yscale() == "log" and high > 4 * low:
        steps = (1, 2, 5) if high < 50 * low else (1,)
        ax.yaxis.set_major_locator(LogLocator(subs=steps, numticks=7))
    else:
        ax.yaxis.set_major_locator(MaxNLocator(4))
    ax.yaxis.set_major_formatter(FuncFormatter(_short))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.25)


def label_ends(ax: Any, ends: Sequence[tuple[float, str, str]]) -> None:
    """Each (y, text, colour) beside the right edge of the axes, moved apart where they would touch."""
    if not ends:
        return
    ax.get_ylim()  # settles the limits
    ranked = sorted(ends)
    shares = (ax.transScale + ax.transLimits).transform([(1, y) for y, *_ in ranked])[:, 1].clip(0.04, 0.96)
    gaps = min(0.09, 0.98 / len(ranked)) * np.arange(len(ranked))
    shares = np.minimum(np.maximum.accumulate(shares - gaps), 0.98 - gaps[-1]) + gaps
    for share, (_, text, colour) in zip(shares, ranked, strict=True):
        ax.text(1.02, share, text, transform=ax.transAxes, color=colour, va="center", fontsize=FONT - 1)
