"""Twins of the operations of `torchpandora.offline`."""
