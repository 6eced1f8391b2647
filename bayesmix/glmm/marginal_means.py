"""Estimated marginal means (Searle, Speed and Milliken, 1980), with emmeans's reference grid."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.checks.column_uses import column_uses
from bayesmix.data.formula.reading import read_formula
from bayesmix.data.formula.syntax import column_names
from bayesmix.data.table.columns import column_kind
from bayesmix.data.table.factors import as_factor, level_label
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError, collecting_warnings
from bayesmix.mixed.estimability import undetermined_rows
from bayesmix.mixed.term_values import summed
from bayesmix.terms.written import Written

Names = str | Sequence[str] | Mapping[str, Any]
_MOST_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Combinations:
    """Linear combinations of some of the summary's parameters, and what to show of each."""

    index: "pd.Index[Any]"
    labels: Sequence[str]
    weights: Floats
    """Shape (combinations, labels)."""
    offset: Floats
    shown: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    """Of `shown`."""
    of_curves: Callable[[xr.Dataset], Floats] | None
    """What curves and monotonic effects add under some draws, if the model has any."""


def _curves(model: Any) -> list[Written]:
    pieces = model._parts.mean.written
    return [x for x in pieces if not (getattr(x, "grouped", False) or x is model._parts.residuals)]


def _named(given: Names | None) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    return dict.fromkeys([given] if isinstance(given, str) else given or ())


def _grid(model: Any, stated: Mapping[str, Any]) -> dict[str, list[Any]]:
    """A factor's levels, a measurement's mean, or its two values if it has no more."""
    design = model.designs[0]
    with collecting_warnings():
        formula = read_formula(design.formula)
    curves = [piece.arguments.call for piece in _curves(model)]
    names = [
        x
        for x in column_names(*formula.predictors(slopes=False), *formula.offsets, *curves)
        if x in design.kept
    ]
    for name in stated.keys() - set(names):
        hint = suggestion(str(name), names) or f" It has {listing(names) or 'none'}."
        raise InputError(f"{name!r} is not a column of the formula's fixed terms.{hint}")
    axes = {}
    for name in dict.fromkeys([*stated, *names]):
        column, values = design.kept[name], stated.get(name)
        if values is None:
            number = column.dtype.kind in "mM" or column_kind(column) == "number"
            measured = (
                number and column.nunique() > 2 and not column_uses(model, name, "zero").factors
            )
            values = [column.mean()] if measured else as_factor(column).levels
        axes[name] = (
            list(values) if np.iterable(values) and not isinstance(values, str) else [values]
        )
    if not 0 < (size := math.prod(map(len, axes.values()))) <= _MOST_CELLS:
        raise InputError(f"The reference grid needs from 1 to {_MOST_CELLS:,} cells, not {size:,}.")
    return axes


def combinations(
    model: Any, factors: Names, by: Names | None, pairwise: bool, scale: str, classical: bool
) -> Combinations:
    parts, inner, outer = model._parts, _named(factors), _named(by)
    family, design, coefficients = parts.family, parts.design, parts.mean.coefficients
    if scale not in ("link", "response"):
        raise InputError(f'scale must be "link" or "response", not {scale!r}.')
    if (
        any(own.title for own in family.parameters)
        or family.title
        or (scale == "response" and family.thresholds)
    ):
        raise InputError(
            "For the probabilities of categories, use predict_grid() or predict_categories()."
        )
    if not inner or inner.keys() & outer.keys():
        raise InputError("Name one or more factors, and others in by=.")
    axes = _grid(model, outer | inner)
    grid = pd.DataFrame(list(itertools.product(*axes.values())), columns=list(axes))
    rows = design.encode(grid, groups=False)
    shape = [math.prod(len(axes[name]) for name in names) for names in (outer, inner)]
    values = (
        np.column_stack([rows.fixed, rows.offset])
        .reshape(*shape, -1, rows.fixed.shape[1] + 1)
        .mean(axis=2)
    )
    within, cells = (
        list(itertools.product(*(axes[name] for name in names))) for names in (outer, inner)
    )
    names, link = list(inner), family.link
    shown, slope = (link.inverse, link.slope) if scale == "response" else (np.asarray, np.ones_like)
    if pairwise:
        first, second = np.triu_indices(len(cells), 1)
        if not len(first):
            raise InputError(
                f"A difference needs two values. State them, as in {{{names[0]!r}: [0, 1]}}."
            )
        ratios = scale == "response" and link.name in ("log", "logit")
        shown, slope = (np.exp, np.exp) if ratios else (np.asarray, np.ones_like)
        texts, sign = [" ".join(map(level_label, cell)) for cell in cells], "/" if ratios else "-"
        cells = [(f"{texts[a]} {sign} {texts[b]}",) for a, b in zip(first, second, strict=True)]
        values, names = values[:, first] - values[:, second], ["contrast"]
        if scale == "response" and not ratios and link.name != "identity":
            raise InputError(
                f"Under the {link.name} link, use average_contrast() for the response's scale."
            )
    keys = [(*cell, *level) for level in within for cell in cells]
    index: pd.Index[Any] = pd.MultiIndex.from_tuples(keys, names=[*names, *outer])
    index = index.get_level_values(0) if index.nlevels == 1 else index
    fixed, offset = values.reshape(len(keys), -1)[:, :-1], values[..., -1].ravel()
    if parts.mean.aliased.any():
        offset = np.where(
            undetermined_rows(design, fixed, index, classical) & classical, np.nan, offset
        )
    if family.level:
        fixed = fixed - fixed[:, :1] * design.rows.fixed.mean(axis=0)
    count = len(family.thresholds)
    # An ordinal model's latent scale has its zero at the thresholds' mean.
    weights = np.hstack(
        [fixed[:, coefficients.first :], np.tile(-fixed[:, :1] / max(count, 1), count)]
    )

    def of_curves(draws: xr.Dataset) -> Floats:
        added = summed(_curves(model), draws, grid, grid.index, 0)
        each = (added(at).mean(axis=1) for at in np.arange(len(grid)).reshape(math.prod(shape), -1))
        means = np.column_stack(list(each)).reshape(-1, *shape)
        return (means[..., first] - means[..., second] if pairwise else means).reshape(
            -1, len(keys)
        )

    labels = [*coefficients.labels, *family.thresholds]
    if classical and _curves(model):
        raise InputError(f"Marginal means with {_curves(model)[0].name} need fit().")
    curves = of_curves if _curves(model) else None
    return Combinations(index, labels, weights, offset, shown, slope, curves)
