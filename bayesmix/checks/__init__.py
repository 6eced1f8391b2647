"""Judging a fit by its predictions."""
