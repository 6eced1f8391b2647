"""Formula text: its syntax, its functions, and their values in a table."""
