"""Triton kernels. Each is a function with the name and the signature of its torch definition.

They run on CUDA, or on CPU tensors when TRITON_INTERPRET=1.
"""

MODULES = {
    "survey": "problem.stretch",
    "generate": "simulation.streams",
    "sweep": "projection.sweeps",
    "project": "projection.solver",
    "project_near": "projection.solver",
    "follow_leader": "learners.ftrl",
    "follow_recent": "learners.recency",
    "remember": "learners.history",
    "fit_greedy": "learners.greedy",
    "weighted_greedy": "learners.weighted_greedy",
    "fit_weitzman": "learners.weitzman",
    "draw_orders": "learners.hit_rates",
    "count_hits": "learners.hit_rates",
    "count_values": "learners.histogram",
    "fit_indices": "learners.histogram",
    "count_spending": "learners.spending",
    "compare_stops": "learners.learned_stop",
    "mix": "learners.hedge",
    "play": "stopping.play",
    "round_orders": "rounding.dispatch",
    "play_poisson": "sampling.poisson",
    "poisson_gradient": "sampling.poisson",
    "relax_rounds": "relaxations.dispatch",
    "insertion_costs": "offline.local_search",
    "improve_order": "offline.local_search",
    "step_levels": "offline.levels",
    "bound_assignment": "offline.assignment",
    "order_costs": "offline.enumeration",
    "cheapest_chain": "offline.enumeration",
}
