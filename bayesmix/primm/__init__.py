"""Gamma–Poisson multilevel regression for rates."""
