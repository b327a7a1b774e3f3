"""Triton kernels. They run on CUDA, or on the CPU when TRITON_INTERPRET=1."""
