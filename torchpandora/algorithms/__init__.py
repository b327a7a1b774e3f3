"""Algorithms and adversaries that users write, and how their code is called and named."""
