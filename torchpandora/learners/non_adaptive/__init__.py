"""Competing with the best fixed set of boxes."""
