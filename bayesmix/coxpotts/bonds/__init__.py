"""The published model, whose clusters are the components of the bonds."""
