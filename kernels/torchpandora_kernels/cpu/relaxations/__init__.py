"""Twins of `torchpandora.relaxations`."""
