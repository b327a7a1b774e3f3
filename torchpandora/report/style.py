"""What all the plots share. They are narrow, so that their text can be read on a phone and in a paper's column."""

import io
import warnings
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..simulation.statistics import half_width
from ..text import visible

# Okabe and Ito's colours, then Tol's, which colour-blind readers can tell apart.
_COLOURS = {
    "auto": "#0072B2",
    "poisson": "#D55E00",
    "paper": "#009E73",
    "kernel": "#CC79A7",
    "cumulative": "#E69F00",
    "random": "#555555",
    "greedy": "#56B4E9",
    "weitzman": "#882255",
    "weitzman-conditional": "#332288",
    "ogd": "#999933",
    "move-to-front": "#44AA99",
    "neighbours": "#AA4499",
    "advice": "#117733",
}


def colour(policy: str) -> str:
    """The same for a policy in every plot."""
    return _COLOURS.get(policy) or list(_COLOURS.values())[zlib.crc32(policy.encode(errors="replace")) % len(_COLOURS)]


def axes(ax: Any, height: float) -> Any:
    ax = ax or Figure(figsize=(5.2, height), layout="constrained").subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _label(text: str, most: int) -> str:
    text = visible(text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"


def name_rows(ax: Any, names: Sequence[str]) -> None:
    ax.set_yticks(range(len(names)), [_label(name, 32) for name in names], parse_math=False, usetex=False, fontsize=9)
    ax.set_ylim(len(names) - 0.5, -0.5)


def legend_below(ax: Any, handles: Sequence[Any], labels: Sequence[str]) -> Figure:
    shown = ["\n".join(_label(line, 56) for line in label.split("\n")[:2]) for label in labels]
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


def band(ax: Any, x: Any, mean: Any, width: Any, tone: str) -> None:
    """On a log axis, a band that reaches 0 is cut off a little below the curve's lowest point."""
    low, positive = mean - width, mean[mean > 0]
    if ax.get_yscale() == "log":
        low = np.maximum(low, positive.min() / 3) if len(positive) else np.full_like(low, np.nan)
    ax.fill_between(x, low, np.maximum(low, mean + width), color=tone, alpha=0.18, linewidth=0)


def curves(ax: Any, entries: Sequence[tuple[str, str, Any, Any]], what: str) -> Figure:
    """Each is (name, policy, rounds, regrets [instances, rounds]). Those of one colour differ in their dashes."""
    lines, used = [], Counter[str]()
    for _, policy, rounds, regrets in entries:
        tone, mean = colour(policy), regrets.mean(0)
        lines += ax.plot(rounds, mean, color=tone, linestyle=("-", "--", ":", "-.")[used[tone] % 4])
        band(ax, rounds, mean, half_width(regrets), tone)
        used[tone] += 1
    ax.set(xscale="log", xlabel="round", ylabel="regret (against upper bound)" if what == "regret" else what)
    ax.grid(alpha=0.25)
    return legend_below(ax, lines, [name.replace("\n", " ") for name, *_ in entries])


def rendered(figure: Figure, kind: str) -> bytes:
    """As "svg" or "pdf". Text stays text, so that the reader's fonts draw any script."""
    buffer, settings = io.BytesIO(), {"svg.fonttype": "none", "svg.hashsalt": "torchpandora", "pdf.fonttype": 42}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, metadata={"Date" if kind == "svg" else "CreationDate": None})
    return buffer.getvalue()
