"""Certified lower bounds on what any fixed order or set pays."""
