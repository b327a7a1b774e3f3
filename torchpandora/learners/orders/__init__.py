"""Proposers: each learns from past rounds and proposes orders for the next."""
