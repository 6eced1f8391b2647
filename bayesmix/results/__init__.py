"""Fits, and their storage."""
