"""Numba kernels. Each is a function with the name and the signature of its torch definition."""

MODULES = {
    "survey": "selection",
    "generate": "streams",
    "project": "projection",
    "project_euclidean": "euclidean",
    "relax_rounds": "relaxations",
    "follow_leader": "rounds",
    "follow_recent": "recency",
    "remember": "history",
    "fit_greedy": "greedy",
    "fit_weitzman": "weitzman",
    "draw_orders": "thompson",
    "count_hits": "thompson",
    "compare_stops": "patience",
    "mix": "mixture",
    "play": "play",
}
