"""Numba kernels. Each releases the GIL and works on a range of instances."""
