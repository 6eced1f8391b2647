"""Survival regression in which neighbouring patients share a cluster."""
