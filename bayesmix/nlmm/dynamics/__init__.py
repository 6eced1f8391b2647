"""Differential equations and dosing records: their text, their table and their solution."""
