"""The straight lines that a penalty leaves free. Each has a coefficient's wide prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.data.design.arrays import GroupRows, Rows
from bayesmix.data.design.identification import spans
from bayesmix.data.formula.syntax import Node
from bayesmix.engine.latent import Precision
from bayesmix.priors.blocks import Library
from bayesmix.terms.arguments import Arguments
from bayesmix.terms.base import Setting
from bayesmix.terms.levels import Contribution, DenseContribution
from bayesmix.terms.penalties import diagonal_precision
from bayesmix.terms.written import WrittenTerm, every_level


def is_new_line(setting: Setting, column: Floats) -> bool:
    """Whether the predictor still lacks this column, which is then counted among its own."""
    known = [np.ones(len(column)), setting.design.rows.fixed, *setting.lines]
    if spans(np.column_stack(known), column[:, None]):
        return False
    setting.lines.append(column)
    return True


def line_width(setting: Setting) -> float:
    """The prior SD of a standardised line's coefficient."""
    return min(setting.defaults.slope, 10 * setting.defaults.spread)


class Line(WrittenTerm):
    """The slope of a term in one variable, whose name it shares."""

    dense, grouped, unpenalised = True, False, np.array([0])

    def __init__(self, arguments: Arguments, setting: Setting) -> None:
        super().__init__(arguments, setting)
        points = arguments.points()
        self._mean, self._sd, self._width = points.mean(), points.std(), line_width(setting)
        self.fitted, self.blocks = every_level(self.column(points)), []
        self.set_levels(["slope"])

    def column(self, points: Floats) -> Floats:
        return np.asarray((points - self._mean) / self._sd)

    def uses(self) -> tuple[Sequence[Node], Sequence[Node]]:
        return self.arguments.variables, ()

    def precision(self) -> Precision:
        return diagonal_precision(np.array([[self._width**-2]]))

    def effects(self, library: Library, free: Sequence[Any], standard: Any) -> Any:
        return standard * self._width

    def standardise(self, free: Sequence[Floats], effects: Floats) -> Floats:
        return effects / self._width

    def encode(self, new: Any, rows: Rows) -> GroupRows:
        return every_level(self.column(self.arguments.points(new)))

    def contribution(self, draws: xr.Dataset, rows: GroupRows, stream: list[int]) -> Contribution:
        return DenseContribution(self, draws, rows)
