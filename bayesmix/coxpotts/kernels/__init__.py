"""Kernels of the Cox–Potts model."""
