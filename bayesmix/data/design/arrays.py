"""The checked arrays that a formula makes of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.formula.left_side import LeftSide


@dataclass(frozen=True, eq=False)
class Response:
    """The left side of a formula, evaluated but not yet interpreted by a family."""

    text: str
    function: str | None
    """"cbind" or "Surv" where the left side is such a call, otherwise None."""
    columns: tuple[pd.Series, ...]
    """One for each argument, named by its text. A bare column keeps its dtype."""
    additions: Mapping[str, pd.Series] = field(default_factory=dict)
    """What follows the |, by role."""
    stated: LeftSide = field(default_factory=LeftSide)


@dataclass(frozen=True, eq=False)
class GroupTerm:
    """One bar term, after nesting is expanded: (1 | a/b) gives groups a and a:b."""

    group: str
    levels: Sequence[Any]
    """The user's own values; tuples where the factor joins several columns."""
    level_labels: Sequence[str]
    """Distinct text for each level."""
    terms: tuple[str, ...]
    correlated: bool
    """False for (x || g) and for a single term."""
    key: str | None = None
    """The p of (1 | p | g)."""
    partial: bool = False
    """Whether it covers only the rows in one level of gr(g, by =)."""


@dataclass(frozen=True, eq=False)
class GroupRows:
    """One bar term's design in some rows."""

    codes: Integers
    """Each row's level. Labels that fitting never saw are numbered after the known ones.

    For a Z matrix it is shaped like `values`, and holds the level that each value multiplies.
    """
    values: Floats
    """Shape (rows, terms)."""
    n_new_levels: int = 0


@dataclass(frozen=True, eq=False)
class Rows:
    """The right side of a formula in some rows, in the order given."""

    index: pd.Index
    fixed: Floats
    """Shape (rows, coefficients)."""
    offset: Floats
    groups: tuple[GroupRows, ...]
