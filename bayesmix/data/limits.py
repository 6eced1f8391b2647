"""Sizes past which a formula or a design is refused, before anything is allocated."""

MAX_FORMULA_LENGTH = 20_000
MAX_NESTING = 50
MAX_TERMS = 2_000
MAX_INTERACTION_ORDER = 8
MAX_BASIS_SIZE = 100
MAX_FIXED_COLUMNS = 5_000
MAX_GROUP_COLUMNS = 200
MAX_CELLS = 250_000_000
