"""What all the kernels are written with, and how they are compiled and launched."""
