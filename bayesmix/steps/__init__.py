"""PyMC step methods, and running chains."""
