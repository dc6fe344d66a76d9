"""Kernels for grids of mean times, which serve ordinary points and leave the rest to the core."""
