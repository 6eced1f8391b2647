"""Draws and what follows from them, for any model."""
