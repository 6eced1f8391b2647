"""The default partition, whose clusters are the colour classes."""
