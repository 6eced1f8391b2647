"""Example data."""

from bayesmix.datasets.bundled import pumps, sires, vaccine
from bayesmix.datasets.crashes import simulate_crashes
from bayesmix.datasets.dose_response import simulate_emax
from bayesmix.datasets.survival_clusters import simulate_survival_clusters

__all__ = [
    "pumps",
    "simulate_crashes",
    "simulate_emax",
    "simulate_survival_clusters",
    "sires",
    "vaccine",
]
