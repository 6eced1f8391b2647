"""A formula and a table, as the checked arrays that a model takes."""
