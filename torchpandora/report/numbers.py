"""Numbers in words, with no more digits than mean something."""

import math


def number(value: float | None) -> str:
    """Three digits, or a whole number."""
    if value is None or not math.isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e15 else f"{value:.3g}"


def to_match(value: float, scale: float) -> str:
    """To the place of the third digit of `scale`."""
    if not (math.isfinite(value) and 1e-9 < abs(scale) < 1e15):
        return number(value)
    places = 2 - math.floor(math.log10(abs(scale)))
    return f"{round(value, places) + 0.0:,.{max(0, places)}f}"


def exactly(value: float) -> str:
    """A limit, which a reader may apply."""
    return f"{value:.12g}"


def with_interval(value: float | None, width: float | None) -> str:
    """Both to the second digit of the interval's half width."""
    if (
        value is None
        or width is None
        or not (math.isfinite(value) and 0 < width < math.inf)
        or width < 1e-6 * abs(value)
    ):
        return number(value)
    return f"{to_match(value, 10 * width)} ± {to_match(width, 10 * width)}"


def fitted_slope(slope: float, width: float) -> str:
    return f"{slope:.2f}".replace("-", "−") + f" ± {width:.2f}" * bool(width >= 0.005)
