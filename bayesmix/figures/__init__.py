"""Matplotlib figures that several parts share, drawn without pyplot."""
