"""Ways to propose an order, one to a file."""
