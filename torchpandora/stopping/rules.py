"""The stopping rules that have names, and which rounding each goes with."""

from typing import Any

from ..arguments import one_of

STOPPINGS = ("balanced", "ski-rental", "break-even", "learned")
USUAL_STOPS = {"poisson": "balanced", "paper": "ski-rental", "kernel": "ski-rental", "cumulative": "learned"}


def check_stop(rounding: Any, stopping: Any, name: str) -> None:
    if one_of(stopping, STOPPINGS, name) == "balanced" and rounding != "poisson":
        raise ValueError("the balanced stop needs the arrival times of rounding='poisson'")
