"""The report's plots, as matplotlib functions. Each draws on `ax`, or on a new figure, and returns the figure.

They do not use pyplot, so they need no display and leave no state behind.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ..simulation.comparison import Standing
from ..simulation.result import Result, origin
from ..simulation.statistics import half_width
from ..studies.results import CELL, Study
from ..text import visible
from .answer import number

__all__ = ["comparison", "cost_split", "heatmap", "regret", "study_regret"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")


def _axes(ax: Any, height: float) -> Any:
    ax = ax or Figure(figsize=(8, height), layout="constrained").subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _label(text: str, most: int = 38) -> str:
    text = visible(text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"


def _name_rows(ax: Any, names: Sequence[str]) -> None:
    ax.set_yticks(range(len(names)), [_label(name) for name in names], parse_math=False, usetex=False)
    ax.set_ylim(len(names) - 0.5, -0.5)


def _curves(ax: Any, curves: dict[str, tuple[Any, Any]]) -> Figure:
    """Each curve is (rounds, regrets [instances, rounds])."""
    lines = []
    for index, (rounds, regrets) in enumerate(curves.values()):
        mean, width, colour = regrets.mean(0), half_width(regrets), _COLOURS[index % len(_COLOURS)]
        lines += ax.plot(rounds, mean, color=colour, linestyle=("-", "--", ":")[index // len(_COLOURS) % 3])
        ax.fill_between(rounds, mean - width, mean + width, color=colour, alpha=0.18, linewidth=0)
    legend = ax.legend(
        lines, [_label(name, 60) for name in curves], frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)
    ax.set(xscale="log", xlabel="round", ylabel="regret (against upper bound)")
    ax.grid(alpha=0.25)
    return ax.figure


def regret(results: Result | Mapping[str, Result], ax: Any = None) -> Figure:
    """Average regret against the best order or set found, with a 95% band over the instances."""
    curves = {}
    for name, result in (results if isinstance(results, Mapping) else {"learner": results}).items():
        length = len(result.rounds)
        # The first few rounds of a long run are noise, and would set the scale.
        first = 10 if result.solvable.dtype.itemsize == 1 and length >= 100 else 1
        shown = np.unique(np.geomspace(first, length, 200).round().astype(int)) - 1
        curves[name] = (
            result.rounds.cpu().numpy()[shown],
            result.regret().reshape(-1, length).cpu().numpy()[:, shown],
        )
    ax = _axes(ax, 3.8)
    ax.axhline(0, color="black", linewidth=0.6)
    return _curves(ax, curves)


def heatmap(result: Result, names: Sequence[str] | None = None, ax: Any = None, top: int = 30) -> Figure:
    """The first instance's box-by-position matrix, for the first `top` boxes of its order.

    A policy with no fractional order shows its permutation.
    """
    n = result.order.shape[-1]
    order = result.order.reshape(-1, n)[0, :top].tolist()
    early = origin(result).x(top)
    x = np.eye(len(order)) if early is None else early.reshape(-1, n, len(order))[0, order].cpu().numpy()
    ax = _axes(ax, 1.2 + 0.19 * max(8, len(order)))
    extent = (0.5, len(order) + 0.5, len(order) - 0.5, -0.5)
    image = ax.imshow(x, cmap="Blues", norm=PowerNorm(0.5, 0, 1), aspect="auto", extent=extent, interpolation="nearest")
    _name_rows(ax, [names[box] if names else f"box {box}" for box in order])
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_xlabel("position" if n <= top else f"position (the first {top} of {n})")
    ax.figure.colorbar(image, ax=ax, label="share of the box at this position", ticks=[0, 0.1, 0.25, 0.5, 1])
    return ax.figure


def cost_split(standings: Sequence[Standing], ax: Any = None) -> Figure:
    """Each policy's mean cost, split into openings and values selected."""
    ax, rows = _axes(ax, 1.3 + 0.3 * len(standings)), range(len(standings))
    opening, total = np.array([(s.opening, s.mean_cost) for s in standings]).T
    ax.barh(rows, opening, color=_COLOURS[0], label="openings")
    ax.bar_label(
        ax.barh(rows, total - opening, left=opening, color=_COLOURS[4], label="values"),
        list(map(number, total)),
        padding=3,
    )
    _name_rows(ax, [s.policy for s in standings])
    ax.set(xlabel="mean cost of a round", xlim=(0, 1.12 * total.max()))
    ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax.figure


def comparison(standings: Sequence[Standing], ax: Any = None) -> Figure:
    """How much more than the best each policy pays, with 95% intervals from the same rounds."""
    ax = _axes(ax, 1.1 + 0.3 * len(standings))
    excess, width = np.array([(s.excess, s.excess_ci) for s in standings]).T
    ax.axvline(0, color="black", linewidth=0.6)
    ax.errorbar(excess, range(len(standings)), xerr=np.nan_to_num(width), fmt="o", color=_COLOURS[0], capsize=3)
    _name_rows(ax, [s.policy for s in standings])
    ax.set_xlabel("mean cost above the best policy")
    ax.grid(axis="x", alpha=0.25)
    return ax.figure


def study_regret(study: Study, data: str | None = None, ax: Any = None) -> Figure:
    """Regret in each cell of a study, or of its data set `data`, at its longest horizon, with 95% bands."""
    longest = {cell[:-1]: columns for cell, columns in study._cells.items() if data in (None, cell[0])}
    if not longest:
        raise ValueError(f"the study has no data set called {data!r}")
    varying = [j for j in range(len(CELL) - 1) if CELL[j] == "policy" or len({cell[j] for cell in longest}) > 1]
    curves = {}
    for cell, columns in longest.items():
        name = ", ".join(
            f"{CELL[j]} {cell[j]}" if CELL[j] in ("n", "select", "step_size") else cell[j] for j in varying
        )
        curves[name] = columns["round"][0], columns["regret"]
    ax = _axes(ax, max(3.8, 0.24 * len(curves)))
    if all((regrets.mean(0) > 0).all() for _, regrets in curves.values()):
        ax.set_yscale("log")
    return _curves(ax, curves)
