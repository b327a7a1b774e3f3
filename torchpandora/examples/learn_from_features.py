"""Trains a network, through `IndexCost`, to say from a round's features what to try first and when to stop.

    python -m torchpandora.examples.learn_from_features

The network gives an index for each box, and Weitzman's rule turns those into a plan. It is then played on rounds that
it has not seen, beside the best fixed plan for those very rounds.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchpandora as tp

BOXES, FEATURES = 10, 6
TEMPERATURE, STEPS, BATCH, HIDDEN, DROPOUT, RATE, DECAY = 0.5, 400, 64, 64, 0.2, 5e-3, 0.1


class MeanCosts(NamedTuple):
    network: float
    best_fixed_plan: float


def train(features: Tensor, values: Tensor, opening_cost: Any = 1.0, seed: int = 0) -> Callable[[Tensor], tp.Plan]:
    """From rounds [rounds, ...] whose values are known, a function that gives a plan for each row of features.

    `opening_cost` is a number, [boxes] or [rounds, boxes]. A feature that is NaN is missing.
    """
    solvable = values.isfinite().any(-1)
    costs = torch.as_tensor(opening_cost).expand(values.shape)
    features, values, costs = (part[solvable].float() for part in (features, values, costs))

    def compressed(rows: Tensor) -> Tensor:
        return rows.sign() * rows.abs().log1p()

    centre = compressed(features).nanmean(0)
    spread = (compressed(features) - centre).square().nanmean(0).sqrt()

    def standardised(rows: Tensor) -> Tensor:
        return ((compressed(rows.float()) - centre) / spread.where(spread > 0, math.inf)).nan_to_num(0).clamp(-5, 5)

    # Each index starts at what a box costs until it is the cheapest, plus the usual cheapest value.
    best = values.amin(-1, keepdim=True)
    wins = (values == best).float().mean(0) + 1 / len(values)
    first = (costs.mean(0) + 1e-3 * costs.mean()) / wins + best.median()
    scale, loss = costs.mean() + best.mean(), tp.IndexCost(TEMPERATURE)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        layers = nn.Linear(features.shape[1], HIDDEN), nn.ReLU(), nn.Dropout(DROPOUT), nn.Linear(HIDDEN, len(first))
        network, inputs = nn.Sequential(*layers).to(values.device), standardised(features)
        optimiser = torch.optim.AdamW(network.parameters(), lr=RATE, weight_decay=DECAY)
        for _ in range(STEPS):
            some = torch.randint(len(values), (BATCH,))
            optimiser.zero_grad()
            (loss(first * network(inputs[some]).exp(), values[some], costs[some]).mean() / scale).backward()
            optimiser.step()

    @torch.no_grad()
    def plans(rows: Tensor) -> tp.Plan:
        """The noise of training lowers an index by exp(−0.577 × temperature) in geometric mean."""
        return tp.index_plan(first * (network.eval()(standardised(rows)) - 0.577 * TEMPERATURE).exp())

    return plans


def make_rounds(count: int) -> tuple[Tensor, Tensor]:
    """Features that hint at which boxes hold low values, but do not give them away."""
    generator = torch.Generator().manual_seed(0)
    tastes = torch.randn(FEATURES, BOXES, generator=generator) / 2
    features = torch.randn(count, FEATURES, generator=generator)
    return features, 12 * (features @ tastes + 0.7 * torch.randn(count, BOXES, generator=generator)).exp()


def main() -> MeanCosts:
    features, values = make_rounds(4000)
    plans, unseen = train(features[:3000], values[:3000])(features[3000:]), values[3000:]
    paid, fixed = tp.play(plans, unseen), tp.play(tp.fit_plan(unseen), unseen)
    costs = MeanCosts(float(paid.cost.mean()), float(fixed.cost.mean()))
    print(f"On unseen rounds the network pays {costs.network:.2f}, and opens {float(paid.opened.mean()):.2f} boxes.")
    print(f"The best fixed plan for those rounds pays {costs.best_fixed_plan:.2f}.")
    return costs


if __name__ == "__main__":
    main()
