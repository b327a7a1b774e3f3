"""Triton kernels. Each is a function with the name and the signature of its torch definition.

They run on CUDA, or on CPU tensors when TRITON_INTERPRET=1.
"""

MODULES = {
    "survey": "selection",
    "generate": "streams",
    "sweep": "tiled",
    "project": "projection",
    "project_near": "projection",
    "follow_leader": "rounds",
    "follow_recent": "recency",
    "fit_greedy": "greedy",
    "weighted_greedy": "weighted_greedy",
    "fit_weitzman": "weitzman",
    "draw_orders": "thompson",
    "count_hits": "thompson",
    "count_spending": "spending",
    "compare_stops": "stops",
    "mix": "hedge",
    "play": "play",
    "round_orders": "rounding",
    "play_poisson": "sampling",
    "poisson_gradient": "sampling",
    "relax_rounds": "relaxed_rounds",
    "insertion_costs": "local_search",
    "improve_order": "local_search",
    "step_levels": "levels",
    "bound_assignment": "assignment",
    "order_costs": "enumeration",
    "cheapest_chain": "enumeration",
}
