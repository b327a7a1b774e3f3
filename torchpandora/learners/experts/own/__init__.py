"""A user's own algorithm or plan, as an expert."""
