"""The rows that a prediction is for, fitted or new, and the running of programs in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.missing import on_complete_rows
from bayesmix.data.table.frames import select_columns
from bayesmix.errors import InputError
from bayesmix.nlmm.dynamics.events import observing
from bayesmix.nlmm.dynamics.records import Rows
from bayesmix.nlmm.dynamics.solving import solve_rows
from bayesmix.nlmm.dynamics.system import Table
from bayesmix.nlmm.kernels.course import Events
from bayesmix.nlmm.kernels.interpreter import Program
from bayesmix.nlmm.structure import Structure, run_on_rows


@dataclass(frozen=True, eq=False)
class Layout:
    structure: Structure
    """The model's, with room for any further occasions."""
    frame: pd.DataFrame
    inputs: Floats
    codes: Integers
    """Each row's subject, as the fit numbers them; or all 0, if its effects are not wanted."""
    design: Floats | None
    """The covariates by row; None for the fitted rows."""
    events: Events | None
    courses: Integers
    """Each row's subject, as the events number them."""
    unusable: np.ndarray | np.bool_ = np.False_
    """Marks the rows whose MDV is 1."""

    @classmethod
    def fitted(cls, structure: Structure) -> "Layout":
        frame, codes = structure.design.kept, structure.codes
        return cls(structure, frame, structure.inputs, codes, None, structure.events, codes)

    def covariates(self, rows: Integers) -> Floats:
        if self.design is None:
            return self.structure.covariates.by_subject[self.codes[rows]]
        return self.design[rows]

    def run(
        self, program: Program, values: Floats, rows: Integers, data: Sequence[Floats] | Floats = ()
    ) -> Floats:
        """From (parameter, draw, row) to (draw, row), with NaN where a system has no solution."""
        columns = [*self.inputs[:, rows], *data]
        if self.events is None:
            return np.asarray(run_on_rows(program, values, columns)[0])
        subjects, first = np.unique(self.courses[rows], return_index=True)
        distinct, places = np.unique(rows, return_inverse=True)
        events = observing(self.events, subjects, distinct)
        own = np.moveaxis(values[:, :, first], 2, 0)
        states = solve_rows(self.structure.equations, events, own, len(distinct))[0][:, :, places]
        results = run_on_rows(program, values, [*columns, *states])[0]
        return np.where(np.isnan(states).any(axis=0), np.nan, results)


def new_rows(structure: Structure, new: Any, own_effects: bool, also: Sequence[str] = ()) -> Layout:
    """`also` names further columns for `Layout.frame`, which `new` need not have."""
    design, system, occasions = structure.design, structure.system, structure.occasions
    needed = [name for name in structure.expression.columns if name in design.data]
    labelling = [structure.term.group, *([occasions.column] if occasions else [])]
    table, courses = None, np.empty(0, np.intp)
    if system is None:
        whole = frame = select_columns(
            new, [*needed, *labelling[1:] * own_effects], also, like=design.data
        )
        rows = new
    else:
        table = new_table(structure, new, own_effects, also)
        if not len(table.rows):
            raise InputError("The records hold no observation. Add rows with EVID 0 to predict.")
        whole, rows = table.frame, table.frame.iloc[table.rows]
        frame, courses = rows, pd.factorize(table.labels[table.rows])[0]
    read = partial(structure.expression.read, fitting=False)
    inputs = on_complete_rows(
        frame[needed], read, "Correct or remove those rows before predicting."
    )
    covariates = structure.covariates.encode(rows, len(frame))
    codes = design.encode(rows).groups[0].codes if own_effects else np.zeros(len(frame), np.intp)
    slots: Integers | None = None
    if occasions is not None:
        slots = np.zeros(len(whole), np.intp)
        if own_effects or (table is not None and occasions.column in whole):
            known = occasions if own_effects else replace(occasions, slots={})
            wider, slots = known.of_records(whole, table, codes if own_effects else courses)
            if wider.count > occasions.count:
                structure = replace(structure, occasions=wider)
        inputs = np.vstack([inputs, slots if table is None else slots[table.rows]])
    if system is None or table is None:
        return Layout(structure, frame, inputs, codes, covariates, None, np.arange(len(frame)))
    first = np.unique(courses, return_index=True)[1]
    changes = ~np.isclose(covariates, covariates[first][courses], rtol=1e-9, atol=0)
    if changes.any():
        label = structure.covariates.labels[int(changes.any(axis=0).argmax())]
        Rows(frame, table.group).refuse(changes.any(axis=1), f"{label} changes within the subject.")
    events = system.events(table, table.subjects(courses), slots)
    unusable = table.records.missing[table.rows]
    return Layout(structure, frame, inputs, codes, covariates, events, courses, unusable)


def new_table(structure: Structure, new: Any, own_effects: bool, also: Sequence[str] = ()) -> Table:
    """New records; or, if `new` holds only fitted observations, the records that they came from."""
    data, system, occasions = structure.design.data, structure.system, structure.occasions
    assert system is not None
    used = [
        *structure.expression.columns,
        *system.expression.columns,
        *structure.covariates.columns,
    ]
    labelling = [system.group, *([occasions.column] if occasions else [])]
    needed = [name for name in used if name in data] + labelling * own_effects
    read = partial(system.read, needed=needed, optional=[*labelling, *also], like=data)
    if (positions := system.observations_among(data, new)) is not None:
        return read(data).with_rows(positions)
    table = read(new)
    if system.doses is not None and not table.records.gives.any():
        raise InputError(
            "A prediction needs each subject's dosing records, and these rows hold no dose. For "
            "a placebo, add a record with EVID 1 and AMT 0."
        )
    return table
