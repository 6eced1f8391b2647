"""A sparse Hessian from few Hessian-vector products."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bayesmix.arrays import Floats


class HessianPlan:
    """Groups columns that share no row, so that one product yields all of a group.

    Coefficients touch every group effect and would prevent any sharing. Such crowded columns
    get a product each, and symmetry gives their rows. Independent random intercepts then
    cost one product, however many they are.
    """

    def __init__(self, nonzero: NDArray[np.bool_]) -> None:
        self._arrange(nonzero)

    def _arrange(self, nonzero: NDArray[np.bool_]) -> None:
        size = len(nonzero)
        pattern = nonzero | nonzero.T | np.eye(size, dtype=bool)
        self._pattern, self._dense = pattern.copy(), bool(pattern.all())
        crowded = pattern.sum(axis=0) > 2 * np.sqrt(size)
        self._crowded: list[int] = np.flatnonzero(crowded).tolist()
        pattern[crowded] = False

        members: list[list[int]] = []
        rows_taken = np.zeros((size, size), dtype=bool)
        for column in np.flatnonzero(~crowded).tolist():
            rows = np.flatnonzero(pattern[:, column])
            group = int(np.argmin(rows_taken[: len(members) + 1, rows].any(axis=1)))
            if group == len(members):
                members.append([])
            members[group].append(column)
            rows_taken[group, rows] = True
        self._groups = [(columns, np.nonzero(pattern[:, columns])) for columns in members]
        self._size = size

    def evaluate(self, product: Callable[[Floats], Floats]) -> Floats:
        """Assemble the matrix whose product with a vector is `product`."""
        hessian = self._assemble(product)
        if self._dense:
            return hessian
        # A zero may hold only for some values of the other variables, such as cluster labels.
        probe = 2 + np.cos(np.arange(self._size))
        if (abs(hessian @ probe - product(probe)) > 1e-4 * (abs(hessian) @ probe)).any():
            hessian = np.array([product(unit) for unit in np.eye(self._size)])
            self._arrange(self._pattern | (hessian != 0))
        return hessian

    def _assemble(self, product: Callable[[Floats], Floats]) -> Floats:
        def sum_of_columns(columns: list[int]) -> Floats:
            direction = np.zeros(self._size)
            direction[columns] = 1.0
            return product(direction)

        hessian = np.zeros((self._size, self._size))
        for columns, (rows, owners) in self._groups:
            hessian[rows, np.take(columns, owners)] = sum_of_columns(columns)[rows]
        for column in self._crowded:
            hessian[column] = hessian[:, column] = sum_of_columns([column])
        return hessian
