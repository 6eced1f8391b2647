"""Example data."""

from bayesmix.datasets.bundled import pumps, sires, vaccine
from bayesmix.datasets.survival_clusters import simulate_survival_clusters

__all__ = ["pumps", "simulate_survival_clusters", "sires", "vaccine"]
