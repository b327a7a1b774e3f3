"""Projections onto the doubly stochastic matrices."""
