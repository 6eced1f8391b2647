"""Nonlinear mixed models."""
