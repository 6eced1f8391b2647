"""Example data."""

from bayesmix.datasets.survival_clusters import simulate_survival_clusters

__all__ = ["simulate_survival_clusters"]
