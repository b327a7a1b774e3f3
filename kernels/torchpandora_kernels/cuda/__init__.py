"""Triton kernels. Each is a function with the name and the signature of its torch definition.

They run on CUDA, or on CPU tensors when TRITON_INTERPRET=1.
"""

MODULES = {
    "survey": "selection",
    "generate": "streams",
    "sweep": "tiled",
    "project": "projection",
    "follow_leader": "rounds",
    "follow_recent": "recency",
    "fit_greedy": "greedy",
    "fit_weitzman": "weitzman",
    "draw_orders": "thompson",
    "count_hits": "thompson",
    "mix": "mixture",
    "play": "play",
}
