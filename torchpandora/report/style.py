"""What all the plots share. They are narrow, so that their text can be read on a phone and in a paper's column."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..simulation.statistics import half_width
from ..text import visible
from .looks import looks


def axes(ax: Any, height: float) -> Any:
    ax = ax or Figure(figsize=(5.2, height), layout="constrained").subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def shortened(text: str, most: int) -> str:
    text = visible(text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"


def name_rows(ax: Any, names: Sequence[str]) -> None:
    ax.set_yticks(
        range(len(names)), [shortened(name, 32) for name in names], parse_math=False, usetex=False, fontsize=9
    )
    ax.set_ylim(len(names) - 0.5, -0.5)


def legend_below(ax: Any, handles: Sequence[Any], labels: Sequence[str]) -> Figure:
    shown = ["\n".join(shortened(line, 56) for line in label.split("\n")[:2]) for label in labels]
    below = matplotlib.transforms.offset_copy(ax.transAxes, ax.figure, y=-34, units="points")
    columns = 2 if max(map(len, shown)) < 24 else 1
    legend = ax.legend(
        handles,
        shown,
        frameon=False,
        loc="upper right",
        bbox_to_anchor=(1, 0),
        bbox_transform=below,
        ncols=columns,
        fontsize=9,
    )
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)
    return ax.figure


def band(ax: Any, x: Any, mean: Any, width: Any, tone: str, among: int) -> None:
    """It is paler `among` many. On a log axis, one that reaches 0 is cut off a little below its curve."""
    low, positive = mean - width, mean[mean > 0]
    if ax.get_yscale() == "log":
        low = np.maximum(low, positive.min() / 3) if len(positive) else np.full_like(low, np.nan)
    ax.fill_between(x, low, np.maximum(low, mean + width), color=tone, alpha=min(0.18, 0.8 / among), linewidth=0)


def curves(ax: Any, entries: Sequence[tuple[str, Any, Any]], what: str) -> Figure:
    """Each is (name, rounds, regrets [instances, rounds])."""
    lines, look = [], looks(name for name, *_ in entries)
    for name, rounds, regrets in entries:
        (tone, marker), mean = look[name], regrets.mean(0)
        lines += ax.plot(rounds, mean, color=tone, marker=marker, markersize=4, markevery=0.2)
        band(ax, rounds, mean, half_width(regrets), tone, len(entries))
    ax.set(xscale="log", xlabel="round", ylabel=what)
    ax.grid(alpha=0.25)
    return legend_below(ax, lines, [name.replace("\n", " ") for name, *_ in entries])


def rendered(figure: Figure, kind: str) -> bytes:
    """As "svg" or "pdf". Text stays text, so that the reader's fonts draw any script."""
    buffer, settings = io.BytesIO(), {"svg.fonttype": "none", "svg.hashsalt": "torchpandora", "pdf.fonttype": 42}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, metadata={"Date" if kind == "svg" else "CreationDate": None})
    return buffer.getvalue()
