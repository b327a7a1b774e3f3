"""Draws the README's picture: `python docs/make_picture.py`."""

from pathlib import Path

from matplotlib.figure import Figure

import torchpandora as tp

values = tp.streams.correlated(30, 3000, cover=True).tensor()
results = {
    name: tp.simulate(values, policy=name, replicas=16, shuffle=True)
    for name in ("auto", "poisson", "weitzman", "random")
}
figure = Figure(figsize=(10, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
tp.plots.regret(results, left)
tp.plots.heatmap(results["auto"], ax=right, top=12)
figure.savefig(Path(__file__).with_name("example.png"), dpi=100)
