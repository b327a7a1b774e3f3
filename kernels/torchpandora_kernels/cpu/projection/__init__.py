"""Twins of `torchpandora.projection`."""
