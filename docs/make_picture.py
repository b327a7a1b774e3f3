"""Draws the round that docs/model.md plays by hand: `python docs/make_picture.py`."""

import itertools
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

import torchpandora as tp

NAMES, VALUES, LIMITS = "ABCD", [6, math.inf, 2, 0.5], [1, 2, 3, math.inf]
BLUE, GREEN, GREY = "#1f5f9e", "#1b7f4b", "#8a8a8a"


def shown(number: float) -> str:
    return f"{number:g}".replace("inf", "∞")


paid = tp.play(tp.Plan(range(4), LIMITS), torch.tensor(VALUES))
opened, selected, prices = int(paid.opened), int(paid.selected), list(itertools.accumulate(VALUES, min))

figure = Figure(figsize=(7.6, 3.3), layout="constrained")
ax = figure.add_subplot(xlim=(-1.35, 3.5), ylim=(-2.05, 0.85))
ax.set_axis_off()
rows = {-0.62: "paid for openings", -0.92: "price: the best so far", -1.22: "stop if it is at most"}
for height, label in rows.items():
    ax.text(-0.45, height, label, ha="right", va="center")
for step, name in enumerate(NAMES):
    seen = step < opened
    colour = GREEN if step == selected else BLUE if seen else GREY
    fill = "white" if seen else "#e4e4e4"
    ax.add_patch(FancyBboxPatch((step - 0.24, -0.28), 0.48, 0.66, "round,pad=0.04", fc=fill, ec=colour, lw=2))
    ax.text(step, 0.6, f"box {name}", ha="center", color=colour, weight="bold")
    ax.text(step, 0.05, shown(VALUES[step]) if seen else "?", ha="center", va="center", size=22, color=colour)
    if not seen:
        ax.text(step, -0.62, "never opened", ha="center", va="center", color=GREY)
        continue
    for height, number in zip(rows, (step + 1, prices[step], LIMITS[step]), strict=True):
        ax.text(step, height, shown(number), ha="center", va="center")
    last = step == opened - 1
    ax.text(step, -1.52, "stop" if last else "go on", ha="center", va="center", color=colour, weight="bold")
    if not last:
        ax.annotate("", (step + 0.68, 0.05), (step + 0.32, 0.05), arrowprops={"arrowstyle": "->", "color": BLUE})
total = f"{opened} openings + the value {shown(VALUES[selected])} of box {NAMES[selected]} = {shown(float(paid.cost))}"
ax.text(1.1, -1.92, f"The round costs {total}", ha="center", va="center", size=12)
figure.savefig(Path(__file__).parent / "pictures" / "one-round.png", dpi=100)
