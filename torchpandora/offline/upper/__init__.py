"""Good fixed orders, sets and stops. What they pay bounds the best from above."""
