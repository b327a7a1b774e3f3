"""Rounding, stopping and paid cost as torch functions.

Each checks the shapes of its arguments, and hands them to an operator. The operator checks their contents, where that
breaks no compiled graph, and runs the learners' own operations on them a piece at a time.
"""
