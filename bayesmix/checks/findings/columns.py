"""The columns whose effects are told, and the values at which they are compared."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.checks.column_uses import column_uses
from bayesmix.data.formula.syntax import column_names
from bayesmix.data.table.columns import as_numbers, is_quantity
from bayesmix.data.table.factors import as_factor, level_label
from bayesmix.posterior.protocol import Model

_GRID_POINTS = 17


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    values: "pd.Series[Any]"
    is_factor: bool

    @cached_property
    def numbers(self) -> Floats:
        """Or a factor's codes."""
        return np.asarray(
            as_factor(self.values).codes if self.is_factor else as_numbers(self.values), float
        )

    @cached_property
    def levels(self) -> list[Any]:
        return list(as_factor(self.values).levels)

    def at(self, *shares: float) -> list[Any]:
        """Values that the data hold, at these quantiles, rounded where that keeps them apart."""
        order = np.argsort(self.numbers, kind="stable")
        found = self.values.iloc[order[np.rint(np.multiply(shares, len(order) - 1)).astype(int)]]
        if found.nunique() < len(shares):
            distinct = order[np.unique(self.numbers[order], return_index=True)[1]]
            at = np.rint(np.multiply(shares, len(distinct) - 1)).astype(int)
            found = self.values.iloc[distinct[np.unique(at)]]
        return self.rounded(list(found))

    def rounded(self, rising: list[Any]) -> list[Any]:
        """Values of a finely measured column keep two digits of the least gap between them."""
        if self.values.dtype.kind != "f" or self.values.nunique() <= 30:
            return rising
        digits = 1 - int(np.floor(np.log10(np.diff(rising).min())))
        return list(np.round(rising, digits).clip(self.numbers.min(), self.numbers.max()).tolist())

    def grid(self) -> list[Any]:
        if self.is_factor or self.values.nunique() <= _GRID_POINTS:
            return self.levels
        order = np.argsort(self.numbers)
        # Half of the points follow the data, which may be crowded where the curve is steep.
        ends, count = (self.numbers.min(), self.numbers.max()), _GRID_POINTS // 2 + 2
        crowded = np.quantile(self.numbers, np.linspace(0, 1, count))
        even = np.concatenate([np.linspace(*ends, count), crowded])
        at = np.minimum(np.searchsorted(self.numbers[order], even), len(order) - 1)
        return list(self.values.iloc[order[np.unique(at)]].drop_duplicates())

    def shown(self, value: Any) -> str:
        if self.is_factor or not isinstance(value, float):
            return level_label(value)
        digits = 3 - int(np.floor(np.log10(np.ptp(self.numbers))))
        return f"{round(value, digits):z.12g}"

    def position(self, values: list[Any]) -> Floats:
        if self.is_factor:
            return np.array([self.levels.index(value) for value in values], float)
        return as_numbers(pd.Series(values))


def told_columns(model: Model) -> list[Column]:
    """Those on which a typical group's prediction depends, but for exposures and bounds."""
    fitted, found = model.fitted_data, []
    formulas = [design.parsed for design in model.designs]
    aside = {x for f in formulas for x in column_names(*f.offsets, *f.left.additions.values())}
    aside -= {x for f in formulas for x in column_names(*f.predictors(), *f.calls)}
    for name in (str(name) for name in fitted.columns if name not in aside):
        uses, own = column_uses(model, name, "zero"), fitted[name]
        if uses and own.notna().all() and (distinct := own.nunique()) > 1:
            factor = not is_quantity(own) or distinct == 2 or bool(uses.factors and not uses.smooth)
            found.append(Column(name, own, factor))
    return found


def joined_pairs(model: Model, columns: list[Column]) -> list[tuple[Column, Column]]:
    """The pairs that share a term. In each, the second has the fewer values."""
    terms = [column_names(*term) for design in model.designs for term in design.parsed.fixed]
    terms += [column_names(*own[2]) for own in getattr(model, "term_uses", list)()]
    pairs = [
        sorted(pair, key=lambda x: (x.is_factor, -x.values.nunique()))
        for pair in itertools.combinations(columns, 2)
        if any({x.name for x in pair} <= set(term) for term in terms)
    ]
    return [(first, second) for first, second in pairs]
