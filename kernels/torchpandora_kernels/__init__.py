"""Kernels that accelerate torchpandora: tensors in, tensors out. Not a public interface."""
