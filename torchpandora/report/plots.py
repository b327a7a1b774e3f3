"""Plots of results and studies. Each draws on the axes `ax`, or on a new figure, and returns the matplotlib figure.

They do not use pyplot, so they need no display and leave no state behind.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ..simulation.comparison import Standing
from ..simulation.recommendation import Recommendation
from ..simulation.result import Result, origin
from .looks import looks
from .numbers import number
from .study_plots import study_rates, study_ratios, study_regret
from .style import axes, curves, legend_below, name_rows

__all__ = ["comparison", "cost_split", "heatmap", "regret", "study_rates", "study_ratios", "study_regret"]


def regret(results: Result | Mapping[str, Result], ax: Any = None, bound: Any = "upper") -> Figure:
    """Plot average regret against the round, with a 95% band over the instances.

    Args:
        results: One `Result`, or several by name.
        ax: The matplotlib axes to draw on. By default it makes a new figure.
        bound: The benchmark, as in `Result.regret`.

    Examples:
        >>> stream = tp.streams.planted(8, 100, instances=4)
        >>> results = {policy: tp.simulate(stream, policy=policy) for policy in ("auto", "random")}
        >>> tp.plots.regret(results).savefig("regret.png")
    """
    entries = []
    for name, result in (results if isinstance(results, Mapping) else {"learner": results}).items():
        length = len(result.rounds)
        # The first few rounds of a long run are noise, and would set the scale.
        first = 10 if result.solvable.dtype.itemsize == 1 and length >= 100 else 1
        shown = np.unique(np.geomspace(first, length, 200).round().astype(int)) - 1
        entries.append(
            (
                name,
                result.rounds.cpu().numpy()[shown],
                result.regret(bound).reshape(-1, length).cpu().numpy()[:, shown],
            )
        )
    ax = axes(ax, 3.8)
    ax.axhline(0, color="black", linewidth=0.6)
    if isinstance(bound, str):
        return curves(
            ax, entries, f"regret (against {bound} bound)" if bound in ("upper", "lower") else f"{bound} regret"
        )
    return curves(ax, entries, f"regret against {'another run' if isinstance(bound, Result) else 'the plan'}")


def heatmap(result: Result, names: Sequence[str] | None = None, ax: Any = None, top: int = 30) -> Figure:
    """Plot the fractional order of a result's first instance, with a row for each box and a column for each position.

    A policy that keeps no fractional order shows its permutation.

    Args:
        result: What `simulate` returned.
        names: The names of the boxes.
        ax: The matplotlib axes to draw on. By default it makes a new figure.
        top: How many boxes to show, from the start of the learned order.

    Examples:
        >>> tp.plots.heatmap(tp.simulate(tp.streams.planted(8, 100)), top=4).savefig("order.png")
    """
    n = result.order.shape[-1]
    order = result.order.reshape(-1, n)[0, :top].tolist()
    early = origin(result).x(top)
    x = np.eye(len(order)) if early is None else early.reshape(-1, n, len(order))[0, order].cpu().numpy()
    labels = [names[box] if names else f"box {box}" for box in order]
    return _matrix(ax, x, labels, "position" if n <= top else f"position (the first {top} of {n})", "share of the box")


def _matrix(ax: Any, cells: Any, names: Sequence[str], across: str, meaning: str) -> Figure:
    ax, extent = axes(ax, 1.2 + 0.19 * max(8, len(names))), (0.5, len(names) + 0.5, len(names) - 0.5, -0.5)
    image = ax.imshow(
        cells, cmap="Blues", norm=PowerNorm(0.5, 0, 1), aspect="auto", extent=extent, interpolation="nearest"
    )
    name_rows(ax, names)
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set_xlabel(across)
    ax.figure.colorbar(image, ax=ax, label=meaning, ticks=[0, 0.1, 0.25, 0.5, 1])
    return ax.figure


def endings(found: Recommendation, names: Sequence[str], top: int = 20) -> Figure:
    """For the first steps of a plan: the share of the rounds that stop at each step with each box."""
    step, selected = found.played.step.numpy(), found.played.selected.numpy()
    size = min(top, int(step.max()) + 1)
    cells = np.bincount((selected * size + step)[step < size], minlength=size * size).reshape(size, size) / len(step)
    labels = [names[box] for box in found.plan.order[:size].tolist()]
    return _matrix(None, cells, labels, "step at which the search stops", "share of the rounds")


def cost_split(standings: Sequence[Standing], ax: Any = None) -> Figure:
    """Plot each policy's mean cost as a bar, split into the openings and the values selected.

    Args:
        standings: What `compare` returned.
        ax: The matplotlib axes to draw on. By default it makes a new figure.

    Examples:
        >>> standings = tp.compare(tp.streams.independent(8, 100, instances=4), ["auto", "random"])
        >>> tp.plots.cost_split(standings).savefig("costs.png")
    """
    ax, rows = axes(ax, 1.5 + 0.3 * len(standings)), range(len(standings))
    opening, total = np.array([(s.opening, s.mean_cost) for s in standings]).T
    look = looks(s.policy for s in standings)
    tones = [look[s.policy].colour for s in standings]
    paid, values = (
        ax.barh(rows, opening, color=tones),
        ax.barh(rows, total - opening, left=opening, color=tones, alpha=0.35),
    )
    ax.bar_label(values, list(map(number, total)), padding=3, fontsize=9)
    name_rows(ax, [s.policy for s in standings])
    ax.set(xlabel="mean cost of a round", xlim=(0, 1.2 * total.max() or 1))
    return legend_below(ax, [paid[0], values[0]], ["openings", "values"])


def comparison(standings: Sequence[Standing], ax: Any = None) -> Figure:
    """Plot how much more than the best each policy pays, with 95% intervals.

    Args:
        standings: What `compare` returned.
        ax: The matplotlib axes to draw on. By default it makes a new figure.

    Examples:
        >>> standings = tp.compare(tp.streams.independent(8, 100, instances=4), ["auto", "random"])
        >>> tp.plots.comparison(standings).savefig("policies.png")
    """
    ax = axes(ax, 1.1 + 0.3 * len(standings))
    excess, width = np.array([(s.excess, s.excess_ci) for s in standings]).T
    ax.axvline(0, color="black", linewidth=0.6)
    look = looks(s.policy for s in standings)
    for row, (tone, marker) in enumerate(look[s.policy] for s in standings):
        ax.errorbar(excess[row], row, xerr=np.nan_to_num(width[row]), marker=marker, color=tone, capsize=3)
    name_rows(ax, [s.policy for s in standings])
    ax.set_xlabel("mean cost above the best policy")
    ax.grid(axis="x", alpha=0.25)
    return ax.figure
