"""Projections onto the matrices with given row and column sums."""
