"""Twins of the operations of `torchpandora.learners`."""
