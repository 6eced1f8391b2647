"""Kernels of the nonlinear mixed model. A curve reaches them as data, so they compile once."""
