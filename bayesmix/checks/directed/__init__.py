"""Checks that each look for one named misfit, and say how to mend it."""
