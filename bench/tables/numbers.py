"""How figures are written."""

import math


def number(value, digits=2):
    """With this many significant digits. Timings get two, since a third would be noise."""
    rounded = float(f"{value:.{digits}g}")
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(rounded)))) if rounded else 0
    return f"{rounded:,.{decimals}f}".replace("-", "−")


def cost(value):
    return number(value, 4 if value >= 10 else 3)


def ratio(value):
    return f"{value:.2f}".replace("-", "−")


def times(value):
    return f"{number(value)}×"


def percent(value):
    """A ratio, as how far it is above 1."""
    return f"{100 * (value - 1):+.1f}%".replace("-0.0%", "+0.0%").replace("-", "−")


def span(values, written=number):
    values = list(values)
    low, high = written(min(values)), written(max(values))
    return low if low == high else f"{low} to {high}"
