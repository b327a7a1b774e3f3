"""Experts that plan from a round's features or advice."""
