"""From the arguments of `NLMM` to a checked structure."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.design import identification
from bayesmix.data.design.building import build_design
from bayesmix.data.design.missing import on_complete_rows
from bayesmix.data.formula.expressions import CONSTANTS
from bayesmix.data.formula.parser import parse
from bayesmix.data.formula.syntax import Name, column_names, source
from bayesmix.data.table.columns import as_numbers
from bayesmix.data.table.frames import describe_rows, listing, suggestion
from bayesmix.errors import InputError, warn
from bayesmix.nlmm.covariates import Covariates, covariate_columns, covariate_formulas
from bayesmix.nlmm.expression import Expression
from bayesmix.nlmm.families import make_family
from bayesmix.nlmm.families.normal import Gaussian
from bayesmix.nlmm.family import Reading
from bayesmix.nlmm.parameters import Parameter, read_blocks
from bayesmix.nlmm.structure import Structure, run_on_rows


def build_structure(
    data: Any, parameters: Mapping[str, Parameter], functions: object, stated: Mapping[str, Any]
) -> Structure:
    """`stated` holds the other arguments of `NLMM`, by name."""
    left, right = parse(stated["formula"])
    if left is None:
        raise InputError("The formula needs a response: conc ~ dose / V * exp(-CL / V * t).")
    for option in ("group", "below", "time"):
        if not isinstance(stated[option], str) and (
            option == "group" or stated[option] is not None
        ):
            raise InputError(f"{option} must be the name of a column, not {stated[option]!r}.")
    expression = Expression(right, parameters, functions)
    present = _column_names(data)
    _check_names(expression.columns, column_names(right), parameters, present)
    formulas = covariate_formulas(parameters, present)
    options = [stated[key] for key in ("limit", "below", "time") if isinstance(stated[key], str)]
    used = [*expression.columns, *covariate_columns(formulas), *options]
    design = build_design(
        f"{source(left)} ~ (1 | {source(Name(stated['group']))})",
        data,
        missing=stated["missing"],
        extra_columns=[name for name in used if name in present or name not in CONSTANTS],
    )
    assert design.response is not None
    read = partial(expression.read, fitting=True)
    inputs = on_complete_rows(design.kept, read, "Correct or remove those rows.")
    family = make_family(stated["family"], design.response, _reading(design.kept, stated))
    for name in parameters:
        if name in family.errors:
            raise InputError(f"{name} is the label of the residual SD. Rename that parameter.")
        if name not in column_names(right) and name not in family.added:
            hint = suggestion(name, [*column_names(right), *family.added])
            raise InputError(f"The parameter {name!r} is not in the curve.{hint}")
    declared = {**parameters, **{n: own for n, own in family.added.items() if n not in parameters}}
    declared |= dict.fromkeys(family.errors, Parameter(1.0, "log", varies=False))
    varying = [name for name in declared if declared[name].varies]
    if not varying:
        raise InputError("At least one parameter must vary between subjects.")
    covariates = Covariates(list(declared), formulas, design.kept, design.rows.groups[0].codes)
    blocks = read_blocks(stated["covariance"], varying)
    structure = Structure(design, expression, inputs, family, declared, covariates, blocks)
    curve = _at_start(structure, "The curve", structure.curve.value, inputs)[0]
    if isinstance(family, Gaussian):
        built = structure.curve
        structure = replace(structure, declared=declared | _error_starts(family, curve))
        # The curve does not depend on the starts, so its graph need not be built again.
        vars(structure)["curve"] = built
    _at_start(structure, "The likelihood", structure.density.value, structure.columns)
    return structure


def _column_names(data: Any) -> list[str]:
    if hasattr(data, "collect_schema"):
        return list(data.collect_schema().names())
    return [str(name) for name in data] if isinstance(data, pd.DataFrame | Mapping) else []


def _check_names(
    needed: list[str], named: list[str], parameters: Mapping[str, Parameter], present: list[str]
) -> None:
    for name in needed:
        if present and name not in present and name not in CONSTANTS:
            unused = [other for other in parameters if other not in named]
            raise InputError(
                f"The curve uses {name!r}, which is neither a column nor a parameter."
                + (
                    suggestion(name, [*unused, *present])
                    or f" The columns: {listing(present, 20)}."
                )
            )
    if both := [name for name in parameters if name in present]:
        warn(f"In the curve, {listing(both)} means the parameter, not the column of that name.")


def _reading(frame: pd.DataFrame, stated: Mapping[str, Any]) -> Reading:
    limit, below = stated["limit"], stated["below"]
    if isinstance(limit, str):
        limit = as_numbers(frame[limit])
    elif limit is not None:
        if (
            isinstance(limit, bool)
            or not isinstance(limit, Real)
            or not abs(cast(float, limit)) < 1e100
        ):
            raise InputError(f"limit must be a number or the name of a column, not {limit!r}.")
        limit = np.full(len(frame), float(limit))
    if below is not None:
        marks = as_numbers(frame[below])
        if (odd := (marks != 0) & (marks != 1)).any():
            rows = describe_rows(frame.index, odd)
            raise InputError(f"Column {below!r} must be 0 or 1, but is not in {rows}.")
        below = marks == 1
    return Reading(stated["error"], limit, below, stated["event"], stated["categories"])


def _at_start(structure: Structure, what: str, program: Any, columns: Floats) -> Floats:
    """Run a program in every row at the starting values, and refuse what is not finite."""
    results = run_on_rows(program, structure.means(structure.start)[structure.codes].T, columns)
    if (bad := ~np.isfinite(results).all(axis=0)).any():
        index = structure.design.rows.index
        rows = ", ".join(map(str, index[bad][:8])) + ", ..." * bool(bad.sum() > 8)
        advice = "Change the starting values, or correct those rows."
        if what == "The likelihood":
            advice += (
                f" The curve is the {structure.family.meaning}; under proportional or exponential "
                "error it cannot be 0, as it may be at time 0."
            )
        raise InputError(
            f"{what} is not finite at the starting values in {describe_rows(index, bad)} "
            f"(rows {rows}). {advice}"
        )
    return results


def _error_starts(family: Gaussian, curve: Floats) -> dict[str, Parameter]:
    """Large, so that annealing has room."""
    values = family.columns[0]
    starts = {"constant": [np.sqrt(np.mean((values - curve) ** 2)) or family.scale]}
    starts["combined"] = [starts["constant"][0] / 2, 0.5]
    return {
        name: Parameter(min(float(start), 1e99), "log", varies=False)
        for name, start in zip(family.errors, starts.get(family.error, [1.0]), strict=True)
    }


def sensitivities(structure: Structure) -> Floats:
    """The curve at the starting values, and then its gradient, as (1 + parameter, row)."""
    slopes = structure.curve.derivatives()
    return _at_start(structure, "The curve's slope", slopes, structure.inputs)


def separation(structure: Structure, gradient: Floats) -> list[str]:
    """A caution if, for the curve linearised at its start, a coefficient can grow for ever."""
    if (sides := structure.family.sides()) is None:
        return []
    design = gradient[structure.owner].T * structure.covariates.by_subject[structure.codes]
    found = identification.separated_columns((design, sides), design.shape[1])
    slopes = found & ~structure.covariates.is_intercept
    labels = np.array(structure.covariates.labels)[slopes if slopes.any() else found]
    return [identification.separation_caution(labels.tolist())] if len(labels) else []
