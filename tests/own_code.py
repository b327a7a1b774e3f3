"""What a researcher would write: algorithms, a distribution and adversaries. Studies and `bench/` import these too."""

import math

import torch

import torchpandora as tp


class Counts(tp.Algorithm):
    def __init__(self, like):
        super().__init__()
        self.register_buffer("hits", torch.zeros_like(like))

    def order(self):
        return self.hits.argsort(dim=-1, descending=True, stable=True)

    def update(self, values):
        self.hits += values == 0


class Perturbed(Counts):
    """Follow the perturbed leader."""

    def __init__(self, like, noise=1.0):
        super().__init__(like)
        self.noise = noise

    def order(self, random):
        return (self.hits + self.noise * random.normal(self.hits.shape[1])).argsort(-1, descending=True)


class Satisfied(Counts):
    """It takes any price up to 3."""

    def limits(self, order):
        return torch.full_like(self.hits, 3.0)


def rising(like):
    """Set cover, in which later boxes are useful more often, and the last one always."""
    chances = torch.linspace(0, 1, like.shape[-1], device=like.device) ** 3
    return like.where(torch.rand_like(like) <= chances, math.inf)


def hide(orders, like):
    """The useful boxes are the last quarter of the last order."""
    n = like.shape[-1]
    last = orders[:, -1] if orders.shape[1] else torch.arange(n, device=like.device).expand(like.shape)
    return torch.full_like(like, math.inf).scatter(1, last[:, -(n // 4) :], 0.0)


class OptimisticFTRL(tp.Algorithm):
    """FTRL that counts the last subgradient twice, as its guess of the next (Rakhlin and Sridharan 2013)."""

    def __init__(self, like):
        super().__init__()
        instances, n = like.shape
        self.scale = 2 * math.sqrt(n * math.log(n))
        self.register_buffer("x", like.new_full((instances, n, n), 1 / n))
        self.register_buffer("total", torch.zeros_like(self.x))
        self.register_buffer("last", torch.zeros_like(self.x))
        self.register_buffer("surprise", like.new_full((instances, 1, 1), n))
        self.register_buffer("start", torch.zeros_like(like))

    def fractional_order(self):
        return self.x

    def update(self, values, subgradient):
        self.surprise += (self.x * (subgradient - self.last).square()).sum((1, 2), keepdim=True)
        self.total += subgradient
        self.last = subgradient
        step = self.scale / self.surprise.sqrt()
        self.x, self.start = tp.sinkhorn(-step * (self.total + self.last), 1e-3, start=self.start)
