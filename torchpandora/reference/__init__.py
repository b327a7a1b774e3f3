"""The paper's programs and selection rules, written out for checking. They are slow, and suit up to 14 boxes."""

from .programs import relaxation_layer, sinkhorn_layer
from .selection import selection_cost, set_selection_cost

__all__ = ["relaxation_layer", "selection_cost", "set_selection_cost", "sinkhorn_layer"]
