"""Known covariance between the levels of a grouping factor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from bayesmix.data.table.factors import level_label
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError

_LARGEST_INVERSE = 6000
_NOT_DEFINITE = (
    "is not positive definite. If it is only singular, as genomic matrices often are, add a "
    "small number such as 0.01 to its diagonal."
)


@dataclass(frozen=True, eq=False, repr=False)
class Relationship:
    """A labelled, symmetric matrix of covariances between levels, or its inverse."""

    matrix: sparse.csr_array
    labels: Sequence[Any]
    inverse: bool
    """True if `matrix` is a precision."""

    def __repr__(self) -> str:
        kind = "precision" if self.inverse else "covariance"
        return f"Relationship({kind} of {len(self.labels):,} levels, {self.matrix.nnz:,} entries)"

    def to_json(self) -> dict[str, Any]:
        lower = sparse.coo_array(sparse.tril(self.matrix))
        entries = {"row": lower.row, "column": lower.col, "value": lower.data}
        labels = [x if isinstance(x, str | int | float) else level_label(x) for x in self.labels]
        return {k: v.tolist() for k, v in entries.items()} | {
            "labels": labels,
            "inverse": self.inverse,
        }


def symmetric_factor(matrix: sparse.csr_array) -> Any:
    """SuperLU's factors without pivoting, so that U is D L'."""
    return splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )


def draw_with_precision(matrix: sparse.csr_array, noise: np.ndarray) -> np.ndarray:
    """Turn each column of standard normals into one with this precision."""
    factor = symmetric_factor(matrix)
    # With P K P' = L D L', the vector P' L sqrt(D) z has covariance K; K^-1 times it has K^-1.
    scaled = np.sqrt(factor.U.diagonal())[:, None] * noise
    return np.asarray(factor.solve((factor.L @ scaled)[factor.perm_r]), float)


def read_relationship(given: Any, inverse: bool, what: str) -> Relationship:
    """From a labelled DataFrame, a pair (matrix, labels), or a `Relationship` or its JSON."""
    if isinstance(given, Relationship):
        matrix, labels, inverse = given.matrix, list(given.labels), given.inverse
    elif isinstance(given, pd.DataFrame):
        matrix, labels = _from_frame(given, what), given.index.tolist()
    elif isinstance(given, tuple) and len(given) == 2 and np.iterable(given[1]):
        matrix, labels = given[0], pd.Index(given[1]).tolist()
    elif isinstance(given, Mapping) and {"row", "column", "value", "labels", "inverse"} <= set(
        given
    ):
        labels, inverse = list(given["labels"]), bool(given["inverse"])
        places = given["row"], given["column"]
        lower = sparse.coo_array((given["value"], places), shape=(len(labels),) * 2)
        matrix = lower + sparse.tril(lower, -1).T
    else:
        raise InputError(
            f"{what} needs labels, so that levels can be matched: give a DataFrame labelled by "
            "level on both axes, or a pair (matrix, labels)."
        )
    try:
        matrix = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a matrix of numbers.") from None
    return Relationship(_checked(matrix.astype(float), labels, what), labels, inverse)


def _from_frame(frame: pd.DataFrame, what: str) -> Any:
    rows, columns = (pd.Index([level_label(x) for x in axis]) for axis in frame.axes)
    if not columns.is_unique or set(rows) != set(columns):
        odd = sorted(set(rows) ^ set(columns)) or columns[columns.duplicated()].tolist()
        raise InputError(f"{what} must have each label once on each axis, unlike {listing(odd)}.")
    order = columns.get_indexer(rows)
    if all(isinstance(kind, pd.SparseDtype) for kind in frame.dtypes):
        return sparse.csc_array(cast(Any, frame).sparse.to_coo())[:, order]
    return frame.iloc[:, order].to_numpy()


def _checked(matrix: sparse.csr_array, labels: Sequence[Any], what: str) -> sparse.csr_array:
    names = pd.Index([level_label(label) for label in labels])
    if matrix.shape != (len(names),) * 2 or not len(names):
        raise InputError(f"{what} has shape {matrix.shape}, but {len(names):,} labels.")
    if not names.is_unique:
        raise InputError(f"{what} repeats the level {names[names.duplicated()][0]!r}.")
    entries = sparse.coo_array(matrix)
    if (bad := ~np.isfinite(entries.data)).any():
        pair = names[entries.row[bad][0]], names[entries.col[bad][0]]
        raise InputError(f"{what} has no finite value for the pair {pair}.")
    gaps = sparse.coo_array(abs(matrix - matrix.T))
    if gaps.nnz and gaps.data.max() > 1e-6 * np.abs(entries.data).max():
        pair = names[gaps.row[gaps.data.argmax()]], names[gaps.col[gaps.data.argmax()]]
        raise InputError(f"{what} is not symmetric at the pair {pair}.")
    symmetric = sparse.csr_array((matrix + matrix.T) / 2)
    symmetric.eliminate_zeros()
    return symmetric


def precision_of(relationship: Relationship, what: str) -> sparse.csr_array:
    """A covariance is inverted block by block, so unrelated families stay sparse."""
    matrix = relationship.matrix
    if relationship.inverse:
        try:
            factor = symmetric_factor(matrix)
            pivots = factor.U.diagonal() if (factor.perm_r == factor.perm_c).all() else np.zeros(1)
        except RuntimeError:
            pivots = np.zeros(1)
        if pivots.min() <= 1e-12 * pivots.max():
            raise InputError(f"{what} {_NOT_DEFINITE}")
        return matrix
    family = connected_components(matrix, directed=False)[1]
    order, sizes = np.argsort(family, kind="stable"), np.bincount(family)
    if sizes.max() > _LARGEST_INVERSE:
        raise InputError(
            f"{what} relates {sizes.max():,} levels, too many to invert. Give its sparse inverse "
            "as precision=, for example from pedigree_precision()."
        )
    ordered, ends = matrix[order][:, order], np.cumsum(sizes)
    inverses = [
        _invert(ordered[start:end, start:end].toarray(), what)
        for start, end in zip((ends - sizes).tolist(), ends.tolist(), strict=True)
    ]
    back = np.argsort(order)
    return sparse.csr_array(sparse.block_diag(inverses, format="csr"))[back][:, back]


def _invert(block: np.ndarray, what: str) -> sparse.csr_array:
    try:
        factor = linalg.cho_factor(block)
    except linalg.LinAlgError:
        raise InputError(f"{what} {_NOT_DEFINITE}") from None
    if (np.diag(factor[0]) ** 2 < 1e-10 * np.diag(block)).any():
        raise InputError(f"{what} {_NOT_DEFINITE}")
    inverse = linalg.cho_solve(factor, np.eye(len(block)))
    inverse, size = (inverse + inverse.T) / 2, np.sqrt(np.diag(inverse))
    # The inverse of a pedigree's matrix is sparse, but for rounding.
    return sparse.csr_array(np.where(np.abs(inverse) > 1e-12 * np.outer(size, size), inverse, 0))
