"""Rounds against real boxes, one opening at a time."""
