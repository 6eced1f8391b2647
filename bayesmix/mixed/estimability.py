"""Empty cells: the coefficients that they leave undetermined, and the rows that need those."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.design.building import Design
from bayesmix.data.design.centring import centre_columns, invert
from bayesmix.data.design.identification import examine_columns
from bayesmix.data.design.variables import Categorical
from bayesmix.data.table.frames import describe_rows, listing
from bayesmix.errors import InputError, warn

NO_PRIOR = "classical"
"""An attribute of draws that no prior stands behind."""


def centred_columns(design: Design) -> Floats:
    return design.rows.fixed @ invert(centre_columns(design, design.rows.fixed).basis)


def redundant_columns(fixed: Floats) -> np.ndarray:
    """Mark each column that earlier ones reproduce, as R does."""
    redundant = np.zeros(fixed.shape[1], bool)
    aliased = np.flatnonzero(examine_columns(fixed).aliased)
    triangle = np.linalg.qr(fixed[:, aliased], mode="r")
    spanned = np.empty((len(triangle), 0))
    for j, column in zip(aliased, triangle.T, strict=True):
        rest = column - spanned @ (spanned.T @ column)
        if (size := np.linalg.norm(rest)) > 1e-7 * np.linalg.norm(column):
            spanned = np.column_stack([spanned, rest / size])
        else:
            redundant[j] = True
    return redundant


def empty_cell_columns(design: Design) -> tuple[np.ndarray, list[str]]:
    """The columns that an estimate leaves out, with a caution. Other collinearity is refused."""
    fixed, labels = centred_columns(design), np.array(design.fixed_labels)
    redundant, layout = redundant_columns(fixed), design._coding.fixed
    of_cells = np.zeros(len(labels), bool)
    for term, columns in zip(
        design._coding.formula.fixed, layout.term_columns.values(), strict=True
    ):
        factors = [isinstance(layout.variables[node], Categorical) for node in term]
        of_cells[list(columns)] = len(term) > 1 and any(factors)
    if (redundant & ~of_cells).any():
        aliased = labels[examine_columns(fixed).aliased].tolist()
        raise InputError(
            f"The columns for {listing(aliased)} are collinear or empty, so they have no "
            "classical estimate. Remove one, or use fit()."
        )
    caution = (
        "Some cells of an interaction are empty, or too small, so "
        f"{listing(labels[redundant].tolist())} cannot be estimated. Those columns are left out, "
        "and the other coefficients describe the cells that have rows."
    )
    return redundant, [caution] * bool(redundant.any())


def undetermined_rows(
    design: Design, fixed: Floats, index: "pd.Index[Any]", classical: bool
) -> Any:
    """Mark, and warn of, the new rows whose prediction no combination of fitted rows gives."""
    fitted = design.rows.fixed
    redundant = redundant_columns(centred_columns(design))
    size = np.maximum(np.abs(fitted).max(axis=0), np.abs(fixed).max(axis=0, initial=1e-300))
    fitted, fixed = fitted / size, fixed / size
    weights = np.linalg.lstsq(fitted[:, ~redundant], fitted[:, redundant], rcond=None)[0]
    outside = (np.abs(fixed[:, redundant] - fixed[:, ~redundant] @ weights) > 1e-7).any(axis=1)
    if outside.any():
        warn(
            f"The data say nothing about {describe_rows(index, outside)}: an empty cell, or "
            "collinear columns taken apart. "
            + (
                "Those predictions are NaN."
                if classical
                else "The prior decides those predictions."
            )
        )
    return outside
