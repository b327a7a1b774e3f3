"""Saying what a run found: in plain data, in words, in plots and on one page."""
