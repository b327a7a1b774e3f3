"""Twins of `torchpandora.stopping`."""
