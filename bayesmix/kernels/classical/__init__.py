"""Kernels of the classical estimators."""
