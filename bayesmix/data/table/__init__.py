"""Columns and their types, whichever library stored them."""
