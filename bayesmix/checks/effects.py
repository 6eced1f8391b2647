"""Effects on the response's own scale: ratios, predictions over a grid, contrasts and slopes."""

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.averages import Averages
from bayesmix.checks.column_uses import Uses
from bayesmix.checks.derivatives import differentiate
from bayesmix.data.design.missing import on_complete_rows
from bayesmix.data.table.columns import as_numbers, is_quantity
from bayesmix.data.table.factors import as_factor, level_label
from bayesmix.data.table.frames import describe_rows, select_columns
from bayesmix.errors import InputError, warn
from bayesmix.posterior.protocol import Model

_GRID_POINTS = 25
_FEW_VALUES = 10
_MOST_CELLS = 10_000
_NEIGHBOUR_REACH = 0.1
"""In SDs of the column."""


def ratio_table(model: Model, logs: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Exponentiate those rows of a table, by label, that are logarithms of ratios."""
    if not (kinds := model.ratios):
        raise InputError(
            "No coefficient of this model is the logarithm of a ratio. That takes an intercept, a "
            "predictor, and a logit, log or cloglog link. Use average_contrast() instead."
        )
    with np.errstate(over="ignore"):
        table = logs.loc[list(kinds)].map(np.exp).assign(kind=list(kinds.values()))
    table.attrs = {"plot": "ratios", "prob": prob}
    return table


def _is_measurement(column: "pd.Series[Any]", uses: Uses) -> bool:
    labels = uses.factors or uses.groups
    return is_quantity(column) and not labels and column.nunique() > _FEW_VALUES


def _own_values(averages: Averages, name: str) -> "pd.Series[Any]":
    advice = "Correct or remove those rows."
    return on_complete_rows(select_columns(averages.rows, [name]), lambda rows: rows[name], advice)


def _moved_to(column: "pd.Series[Any]", numbers: Floats) -> Any:
    """Values of the column's own kind that count as these numbers."""
    if column.dtype.kind not in "mM":
        return numbers
    return (column + pd.to_timedelta(numbers - as_numbers(column), unit="D")).array


def _listed(name: str, values: Any) -> list[Any]:
    found = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not found:
        raise InputError(f"There are no values for {name!r}.")
    return found


def grid_table(averages: Averages, variables: Any) -> pd.DataFrame:
    given = (
        variables
        if isinstance(variables, Mapping)
        else dict.fromkeys(_listed("the grid", variables))
    )
    axes = {}
    for name, values in given.items():
        column, uses = averages.column(name)
        if values is None and _is_measurement(column, uses):
            numbers = as_numbers(column)
            lowest = column.iloc[np.full(_GRID_POINTS, numbers.argmin())]
            values = _moved_to(lowest, np.linspace(numbers.min(), numbers.max(), _GRID_POINTS))
        axes[name] = _listed(name, as_factor(column).levels if values is None else values)
    size = math.prod(map(len, axes.values()))
    if not axes or size > _MOST_CELLS:
        raise InputError(
            f"A grid needs a variable, and at most {_MOST_CELLS:,} cells; this has {size:,}."
        )
    cells = itertools.product(*axes.values())
    parts = ((cell, averages.under(dict(zip(axes, cell, strict=True)))[0]) for cell in cells)
    return averages.table(list(axes), parts, plot="grid")


def contrast_table(averages: Averages, variable: str, values: Any, comparison: str) -> pd.DataFrame:
    """Each later value against the first; for a measurement by default, one unit more."""
    if comparison not in ("difference", "ratio"):
        raise InputError(f'comparison must be "difference" or "ratio", not {comparison!r}.')
    column, uses = averages.column(variable)
    if values is None and _is_measurement(column, uses):
        own = _own_values(averages, variable)
        settings = [_moved_to(own, as_numbers(own) + change) for change in (0, 1)]
        names = [f"{variable} + 1" + " day" * (column.dtype.kind in "mM")]
    else:
        settings = _listed(variable, as_factor(column).levels if values is None else values)
        names = [
            f"{variable}: {level_label(x)} vs {level_label(settings[0])}" for x in settings[1:]
        ]
    if not names:
        raise InputError(f"A contrast needs two values of {variable!r}.")
    compare = np.subtract if comparison == "difference" else np.divide
    parts = (
        ([name], compare(*averages.under({variable: setting}, {variable: settings[0]})))
        for name, setting in zip(names, settings[1:], strict=True)
    )
    return averages.table(["contrast"], parts, plot=comparison, null=float(comparison == "ratio"))


def slope_table(averages: Averages, variable: str) -> pd.DataFrame:
    """The derivative, between any steps. A row that sits on a step has none."""
    column, uses = averages.column(variable)
    _require_slope(column, uses)
    own, total = _own_values(averages, variable), averages.zeros()
    numbers, fitted = as_numbers(own), as_numbers(column)

    def curve(points: Floats, rows: Integers) -> Iterator[tuple[Integers, Floats]]:
        return averages.predictions([{variable: _moved_to(own, at)} for at in points], rows)

    if uses.chooses_neighbours:
        ends = _across_neighbours(variable, numbers, fitted)
        for rows, values in curve(ends, np.arange(len(own))):
            averages.add(total, rows, (values[:, 1] - values[:, 0]) / np.ptp(ends, axis=0)[rows])
    elif len(rough := differentiate(curve, numbers, fitted, partial(averages.add, total))):
        rows_named = describe_rows(own.index, np.isin(np.arange(len(own)), rough))
        cause = f"jumps, at {' or '.join(uses.steps)}" if uses.steps else "jumps or is vertical"
        raise InputError(
            f"There is no slope for {variable!r} where it is {level_label(own.iloc[rough[0]])} "
            f"({rows_named}), because there the prediction {cause}. Use average_contrast(), or "
            "pass the other rows as new=."
        )
    elif uses.steps:
        warn(
            f"The slope of {variable!r} leaves out any jump at {' and '.join(uses.steps)}. "
            "average_contrast() includes it."
        )
    return averages.table(["slope"], [([variable], total)], plot="slope", null=0.0)


def _require_slope(column: "pd.Series[Any]", uses: Uses) -> None:
    if not is_quantity(column):
        reason = "is not numeric"
    elif uses.factors:
        reason = f"is a factor in {uses.factors[0]}"
    elif not uses.smooth and uses.steps:
        reason = f"acts only in steps, through {uses.steps[0]}"
    elif uses.chooses_neighbours and uses.steps:
        reason = f"decides the clusters, and has a step at {uses.steps[0]}"
    elif uses.groups:
        reason = "is a grouping factor"
    else:
        return
    other = ', or effects="zero" or "average"' * bool(uses.groups and uses.smooth)
    raise InputError(
        f"{column.name!r} {reason}, so it has no slope. Use average_contrast(){other}."
    )


def _across_neighbours(variable: str, own: Floats, fitted: Floats) -> Floats:
    """The ends of a secant. Predictions jump whenever a neighbour changes, so it spans many."""
    reach = max(_NEIGHBOUR_REACH * fitted.std(), float(np.median(np.diff(np.unique(fitted)))))
    warn(
        f"{variable!r} decides which patients are neighbours, so predictions change in small "
        f"jumps. Its slope is taken across {reach:.3g} on each side of a row."
    )
    low, high = np.minimum(own, fitted.min()), np.maximum(own, fitted.max())
    return np.clip([own - reach, own + reach], low, high)
