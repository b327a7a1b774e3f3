"""Twins of `torchpandora.sampling`."""
