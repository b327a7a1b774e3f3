"""Rounds, constraints and randomness, as the kernels take them."""
