"""Find rows whose prediction the fitted rows cannot decide, such as those in an empty cell."""

import numpy as np
import pandas as pd
from scipy import linalg

from bayesmix.data.design.building import build_design
from bayesmix.data.formula.reading import read_formula, term_label
from bayesmix.data.formula.syntax import column_names
from bayesmix.data.table.factors import level_label
from bayesmix.errors import collecting_warnings, warn

_NO_INFORMATION = 1e-10
_LEANING = 1e-7


class EmptyCells:
    """The combinations of a formula's coefficients that no fitted row depends on."""

    def __init__(self, formula: str, fitted: pd.DataFrame, counted: np.ndarray) -> None:
        with collecting_warnings():
            calls = [call.bare_function for call in read_formula(formula).calls]
            self._design = build_design(formula, fitted, terms=calls, extended=True)
        self._terms = read_formula(formula).fixed
        fixed = self._design.rows.fixed[counted]
        size = np.sqrt(np.square(fixed).mean(axis=0))
        self._size = np.where(size > 0, size, 1.0)
        self._unknown = np.empty((0, 0))
        if fixed.size:
            triangle = np.linalg.qr(fixed / self._size, mode="r")
            self._unknown = linalg.null_space(triangle, _NO_INFORMATION)

    def warn_of(self, rows: pd.DataFrame) -> None:
        """Warn, once, if one of these rows depends on such a combination."""
        if not self._unknown.size:
            return
        with collecting_warnings():
            scaled = self._design.encode(rows, groups=False).fixed / self._size
        leaning = np.linalg.norm(scaled @ self._unknown, axis=1)
        if not (marked := leaning > _LEANING * np.linalg.norm(scaled, axis=1)).any():
            return
        first = int(marked.argmax())
        parts = np.abs(self._unknown @ (scaled[first] @ self._unknown)) > 1e-3 * leaning[first]
        columns = self._design.fixed_terms
        terms = [term for term in self._terms if parts[list(columns[term_label(term)])].any()]
        names = [x for x in column_names(*(node for term in terms for node in term)) if x in rows]
        cell = " and ".join(f"{x} = {level_label(rows[x].iloc[first])}" for x in names)
        warn(
            f"This average needs predictions where {cell}. The fitted rows say nothing about that "
            "(an empty cell, or collinear columns), so the prior decides the result. Average "
            "over other rows with new=, or simplify the formula."
        )
        self._unknown = np.empty((0, 0))
