"""Files and formulas in, checked arrays out."""
