"""Trains a network, through `Sinkhorn` and `RelaxedCost`, to predict a search order from a round's features.

    python -m torchpandora.examples.learn_from_features

It is then played on rounds that it has not seen, against the best fixed order for those very rounds.
"""

import math

import torch
from torch import Tensor, nn

import torchpandora as tp

BOXES, FEATURES = 10, 6


def make_rounds(count: int, tastes: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Set cover in which the features hint at the two useful boxes, but do not give them away."""
    features = torch.randn(count, FEATURES, generator=generator)
    appeal = features @ tastes + torch.randn(count, BOXES, generator=generator)
    return features, torch.full((count, BOXES), math.inf).scatter(1, appeal.topk(2).indices, 0)


def main(steps: int = 200) -> tuple[float, float]:
    """Returns the network's mean cost on new rounds, and a lower bound on any fixed order's."""
    generator = torch.Generator().manual_seed(0)
    tastes = torch.randn(FEATURES, BOXES, generator=generator)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        layers = (
            nn.Linear(FEATURES, 64),
            nn.ReLU(),
            nn.Linear(64, BOXES * BOXES),
            nn.Unflatten(-1, (BOXES, BOXES)),
        )
    model, loss = nn.Sequential(*layers, tp.Sinkhorn()), tp.RelaxedCost()
    optimiser = torch.optim.Adam(model.parameters(), lr=5e-3)
    for _ in range(steps):
        features, values = make_rounds(128, tastes, generator)
        optimiser.zero_grad()
        loss(model(features), values).mean().backward()
        optimiser.step()

    features, values = make_rounds(2000, tastes, generator)
    with torch.no_grad():
        order = (model(features) * torch.arange(BOXES)).sum(-1).argsort(-1)
    cost = float((values.gather(1, order).argmin(-1) + 1).float().mean())
    fixed = float(tp.hindsight(values).lower)
    print(f"boxes opened on unseen rounds: network {cost:.2f}, best fixed order {fixed:.2f}")
    return cost, fixed


if __name__ == "__main__":
    main()
