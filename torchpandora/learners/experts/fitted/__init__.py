"""Experts that are fitted afresh to the past rounds: greedy, and Weitzman's rule."""
