"""Priors: their laws, the ones that users state, and the table of a model's parameters."""
