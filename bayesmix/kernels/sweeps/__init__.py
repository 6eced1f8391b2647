"""Kernels behind the Potts distribution and its step method."""
