"""The subject covariates of each parameter, as one design."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.building import Design, build_design
from bayesmix.data.design.identification import examine_columns
from bayesmix.data.formula.parser import parse
from bayesmix.data.formula.syntax import Name, column_names, source
from bayesmix.data.table.frames import row_name
from bayesmix.errors import InputError
from bayesmix.nlmm.parameters import Parameter


def covariate_formulas(
    parameters: Mapping[str, Parameter], columns: Sequence[str]
) -> dict[str, str]:
    """A one-sided formula for each parameter with covariates. A column needs no backticks."""
    formulas = {}
    for name, parameter in parameters.items():
        if given := parameter.covariates:
            terms = [given] if isinstance(given, str) else given
            written = (source(Name(t)) if t in columns else t.strip().lstrip("~") for t in terms)
            formulas[name] = "~ " + " + ".join(written)
    return formulas


def covariate_columns(formulas: Mapping[str, str]) -> list[str]:
    return column_names(*(parse(formula)[1] for formula in formulas.values()))


class Covariates:
    """Each parameter has an intercept, and then slopes on centred columns."""

    def __init__(
        self,
        names: Sequence[str],
        formulas: Mapping[str, str],
        frame: pd.DataFrame,
        codes: Integers,
    ) -> None:
        self._names, self.columns = names, covariate_columns(formulas)
        self.designs = {name: build_design(formula, frame) for name, formula in formulas.items()}
        first_rows = np.unique(codes, return_index=True)[1]
        self.labels: list[str] = []
        self.parameter: list[str] = []
        for name in names:
            slopes: Sequence[str] = ()
            if design := self.designs.get(name):
                _check(name, design, first_rows, codes)
                slopes = design.fixed_labels[1:]
            self.labels += [name, *(f"{name}:{slope}" for slope in slopes)]
            self.parameter += [name] * (1 + len(slopes))
        self.intercept = np.array([self.parameter.index(name) for name in self.parameter])
        """For each coefficient, the position of its parameter's intercept."""
        self.is_intercept = self.intercept == np.arange(len(self.labels))
        values = self._stack({n: d.rows.fixed for n, d in self.designs.items()}, len(frame))
        self._centre = np.where(self.is_intercept, 0.0, values[first_rows].mean(axis=0))
        self.by_subject: Floats = np.ascontiguousarray(values[first_rows] - self._centre)
        self.uncentring = np.eye(len(self.labels))
        """Times the coefficients, gives the intercepts at covariates of zero."""
        self.uncentring[self.intercept, np.arange(len(self.labels))] -= self._centre

    def encode(self, new: Any, n_rows: int) -> Floats:
        """The centred design of new rows."""
        fixed = {name: design.encode(new).fixed for name, design in self.designs.items()}
        return np.asarray(self._stack(fixed, n_rows) - self._centre)

    def _stack(self, fixed: Mapping[str, Floats], n_rows: int) -> Floats:
        return np.hstack([fixed.get(name, np.ones((n_rows, 1))) for name in self._names])


def _check(name: str, design: Design, first_rows: Integers, codes: Integers) -> None:
    rows, labels = design.rows, design.fixed_labels
    if design.groups or rows.offset.any() or not design.has_intercept:
        raise InputError(
            f"The covariates of {name} take no group term, offset, 0 or -1. "
            "Write such a part into the curve."
        )
    changes = ~np.isclose(rows.fixed, rows.fixed[first_rows][codes], rtol=1e-9, atol=0)
    if changes.any():
        row, column = np.argwhere(changes)[0]
        earlier = row_name(rows.index, first_rows[codes[row]])
        raise InputError(
            f"{labels[column]}, a covariate of {name}, changes within a subject: compare {earlier} "
            f"and {row_name(rows.index, row)}. Write a covariate that changes into the curve."
        )
    aliased = examine_columns(rows.fixed[first_rows]).aliased[1:]
    if aliased.any():
        raise InputError(
            f"{labels[1 + aliased.argmax()]}, a covariate of {name}, is the same for all subjects "
            "or follows from the others. Remove it."
        )
