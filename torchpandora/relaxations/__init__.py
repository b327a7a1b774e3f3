"""The convex loss of a round and its subgradient, one file per kind of constraint."""
