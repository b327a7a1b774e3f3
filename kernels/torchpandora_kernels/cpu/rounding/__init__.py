"""Twins of `torchpandora.rounding`."""
