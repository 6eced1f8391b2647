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
from bayesmix.data.design.building import Design, build_design
from bayesmix.data.design.missing import on_complete_rows
from bayesmix.data.formula.expressions import CONSTANTS
from bayesmix.data.formula.parser import parse
from bayesmix.data.formula.syntax import Name, column_names, source
from bayesmix.data.table.columns import as_numbers
from bayesmix.data.table.frames import column_labels, describe_rows, listing, suggestion
from bayesmix.errors import InputError, warn
from bayesmix.nlmm.covariates import Covariates, covariate_columns, covariate_formulas
from bayesmix.nlmm.dynamics.records import read_doses
from bayesmix.nlmm.dynamics.solving import REASONS
from bayesmix.nlmm.dynamics.system import System, Table
from bayesmix.nlmm.expression import Expression
from bayesmix.nlmm.families import make_family
from bayesmix.nlmm.families.normal import Gaussian
from bayesmix.nlmm.family import Reading
from bayesmix.nlmm.occasions import read_occasions
from bayesmix.nlmm.parameters import TRANSFORMS, Parameter, read_blocks
from bayesmix.nlmm.structure import Structure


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
    present, system, table = column_labels(data), None, None
    if stated.get("system") is not None or read_doses(stated.get("doses")) is not None:
        system = System.stated(stated, right, parameters, functions, present)
        right = system.statements.curve
    expression = Expression(right, [*parameters, *(system.observed if system else ())], functions)
    named = [*column_names(right), *(system.names if system else ())]
    read = [*expression.columns, *(system.expression.columns if system else ())]
    _check_names(read, named, parameters, present, "system or curve" if system else "curve")
    formulas = covariate_formulas(parameters, present)
    occasions = read_occasions(stated.get("occasions"), parameters)
    options = [stated[key] for key in ("limit", "below", "time") if isinstance(stated[key], str)]
    used = [
        *read,
        *covariate_columns(formulas),
        *options,
        *([occasions.column] if occasions else []),
    ]
    used = [name for name in used if name in present or name not in CONSTANTS]
    formula = f"{source(left)} ~ (1 | {source(Name(stated['group']))})"
    if system is None:
        design = build_design(formula, data, missing=stated["missing"], extra_columns=used)
    else:
        responses = [x for x in column_names(left) if x in present or x not in CONSTANTS]
        table = system.read(
            data, [*responses, system.group, *used], drop=stated["missing"] == "drop"
        )
        at_doses = set(system.expression.columns) - {*system.flowing, *expression.columns}
        used = [name for name in used if name not in at_doses] + covariate_columns(formulas)
        design, table = _observations(system, table, formula, used, stated["missing"])
    assert design.response is not None
    codes, slots = design.rows.groups[0].codes, None
    inputs = on_complete_rows(
        design.kept[[name for name in expression.columns if name in design.kept]],
        partial(expression.read, fitting=True),
        "Correct or remove those rows.",
    )
    if occasions is not None:
        occasions, slots = occasions.of_records(design.data if table else design.kept, table, codes)
        occasions.check()
        inputs = np.vstack([inputs, slots[table.rows] if table else slots])
    reading = Reading(
        stated["error"], *read_limits(design.kept, stated), stated["event"], stated["categories"]
    )
    which = inputs[expression.which] if expression.responses else np.empty(0)
    family = make_family(stated["family"], design.response, reading, expression.responses, which)
    for name in parameters:
        if name in family.errors:
            raise InputError(f"{name} is the label of the residual SD. Rename that parameter.")
        if name not in named and name not in family.added:
            hint = suggestion(name, [*named, *family.added])
            raise InputError(f"The parameter {name!r} is not in the curve.{hint}")
    declared = {**parameters, **{n: own for n, own in family.added.items() if n not in parameters}}
    declared |= dict.fromkeys(family.errors, Parameter(1.0, "log", varies=False))
    varying = [name for name in declared if declared[name].varies]
    if not varying:
        raise InputError("At least one parameter must vary between subjects.")
    covariates = Covariates(list(declared), formulas, design.kept, codes)
    blocks = read_blocks(stated["covariance"], varying)
    events = system.events(table, table.subjects(codes), slots, True) if system and table else None
    return _started(
        Structure(
            design,
            expression,
            inputs,
            family,
            declared,
            covariates,
            blocks,
            occasions,
            system,
            events,
        )
    )


def _observations(
    system: System, table: Table, formula: str, used: list[str], missing: str
) -> tuple[Design, Table]:
    """The design of the usable observations. Its `data` holds all the records."""
    rows = np.flatnonzero(table.records.observes & ~table.records.missing)
    if not len(rows):
        raise InputError("The records hold no observation, with EVID 0 and MDV 0.")
    if system.doses is not None and not table.records.gives.any():
        raise InputError("The records hold no dose, with EVID 1 or an AMT above 0.")
    if not system.observed:
        raise InputError(
            f"The curve uses none of the compartments, {listing(system.statements.compartments)}."
        )
    frame = table.frame
    design = build_design(formula, frame.iloc[rows], missing=missing, extra_columns=used)
    rows = np.delete(rows, design.dropped)
    others = np.delete(np.arange(len(frame)), rows)
    return replace(design, data=frame, kept=frame.iloc[rows], dropped=others), table.with_rows(rows)


def _started(structure: Structure) -> Structure:
    """With starts for the residual SDs, once all is known to be finite."""
    family, values = structure.family, structure.means(structure.start)
    require_solved(structure, values, "the starting values")
    curve = structure.in_rows(structure.curve.value, values, structure.inputs)
    _require_finite(structure, "The curve", curve)
    if isinstance(family, Gaussian):
        starts = family.error_starts(curve[0])
        errors = {name: Parameter(start, "log", varies=False) for name, start in starts.items()}
        structure = structure.with_same_graphs(declared={**structure.declared, **errors})
    values = structure.means(structure.start)
    density = structure.in_rows(structure.density.value, values, structure.columns)
    _require_finite(structure, "The likelihood", density)
    return structure


def require_solved(structure: Structure, values: Floats, which: str) -> None:
    """`values` is (subject, parameter)."""
    reasons, times = structure.solve(values)[1].T
    if reasons.any():
        subject, term = int(reasons.nonzero()[0][0]), structure.term
        raise InputError(
            f"At {which}, the system cannot be solved for {term.group} "
            f"{term.level_labels[subject]} beyond time {times[subject]:.6g}: "
            f"{REASONS[int(reasons[subject])]}. Change the values, or check the equations."
        )


def _check_names(
    needed: list[str],
    named: list[str],
    parameters: Mapping[str, Parameter],
    present: list[str],
    where: str,
) -> None:
    for name in needed:
        if present and name not in present and name not in CONSTANTS:
            unused = [other for other in parameters if other not in named]
            raise InputError(
                f"The {where} uses {name!r}, which is neither a column nor a parameter."
                + (
                    suggestion(name, [*unused, *present])
                    or f" The columns: {listing(present, 20)}."
                )
            )
    if both := [name for name in parameters if name in present]:
        warn(f"In the curve, {listing(both)} means the parameter, not the column of that name.")


def read_limits(
    frame: pd.DataFrame, stated: Mapping[str, Any]
) -> tuple[Floats | None, np.ndarray | None]:
    """Each row's limit, and whether it is marked as below it."""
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
    return limit, below


def _require_finite(structure: Structure, what: str, results: Floats) -> Floats:
    """`results` is (output, row), at the starting values."""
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


def coefficients_at(structure: Structure, values: object) -> Floats:
    """The starting values, but for those that `values` gives as a summary would report them."""
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(f'values must be a dict, such as {{"ka": 2.0}}, not {values!r}.')
    labels, reported = structure.covariates.labels, structure.start.copy()
    for label, value in values.items():
        if label not in structure.labels:
            hint = suggestion(str(label), labels) or f" It has {listing(labels, 20)}."
            raise InputError(f"The model has no parameter {label!r}.{hint}")
        if label in labels:
            transform = TRANSFORMS[structure.transforms[k := labels.index(label)]]
            lower, upper = transform.bounds
            if not (isinstance(value, Real) and lower < cast(float, value) < upper):
                raise InputError(
                    f"{label} must be a number between {lower:g} and {upper:g}, not {value!r}."
                )
            reported[k] = transform.forward(np.float64(cast(float, value)))
    return np.asarray(np.linalg.solve(structure.covariates.uncentring, reported))


def sensitivities(structure: Structure) -> Floats:
    """The curve at the starting values, and then its gradient, as (1 + parameter, row)."""
    slopes = structure.slopes(structure.curve, structure.means(structure.start))
    return _require_finite(structure, "The curve's slope", slopes)


def separation(structure: Structure, gradient: Floats) -> list[str]:
    """A caution if, for the curve linearised at its start, a coefficient can grow for ever."""
    if (sides := structure.family.sides()) is None:
        return []
    design = gradient[structure.owner].T * structure.covariates.by_subject[structure.codes]
    found = identification.separated_columns((design, sides), design.shape[1])
    slopes = found & ~structure.covariates.is_intercept
    labels = np.array(structure.covariates.labels)[slopes if slopes.any() else found]
    return [identification.separation_caution(labels.tolist())] if len(labels) else []
