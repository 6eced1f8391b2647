"""A system as the user stated it, and the reading of a table for it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.missing import on_complete_rows
from bayesmix.data.formula.syntax import Name, Node, column_names
from bayesmix.data.table.columns import as_numbers
from bayesmix.data.table.frames import column_labels, describe_rows, plain_text, select_columns
from bayesmix.errors import InputError, warn
from bayesmix.nlmm.dynamics.events import make_events
from bayesmix.nlmm.dynamics.ready import with_ready_curves
from bayesmix.nlmm.dynamics.records import (
    Records,
    Renamed,
    Rows,
    find_items,
    read_doses,
    read_records,
    without_dots,
)
from bayesmix.nlmm.dynamics.statements import ROLES, Statements, read_statements, resolve
from bayesmix.nlmm.expression import Expression
from bayesmix.nlmm.kernels.course import Events


@dataclass(frozen=True, eq=False)
class Table:
    """A table of records, and which of them have a row of results."""

    frame: pd.DataFrame
    group: str
    records: Records
    time: Floats
    rows: Integers
    """Their positions."""

    def with_rows(self, rows: Integers) -> "Table":
        return replace(self, rows=rows)

    @cached_property
    def labels(self) -> Integers:
        """A number for each record's subject. Without the group's column, there is one subject."""
        if self.group not in self.frame:
            return np.zeros(len(self.frame), np.intp)
        return np.asarray(pd.factorize(self.frame[self.group])[0])

    def subjects(self, codes: Integers) -> Integers:
        """Each record's subject, from those of the rows; -1 for a subject with no row."""
        known = np.full(self.labels.max() + 1, -1)
        known[self.labels[self.rows]] = codes
        return known[self.labels]

    def filled(self, names: Sequence[str], order: Integers) -> pd.DataFrame:
        """Some columns of some records. A gap takes the subject's last value, or else its first."""
        frame, labels = self.frame[list(names)].iloc[order], self.labels[order]
        if frame.isna().to_numpy().any():
            plain = frame.reset_index(drop=True)
            frame = plain.groupby(labels).ffill().groupby(labels).bfill().set_axis(frame.index)
        return frame


@dataclass(frozen=True, eq=False)
class System:
    statements: Statements
    expression: Expression
    """Of all that the statements give, in their order."""
    time: str
    group: str
    doses: Renamed | None

    @classmethod
    def stated(
        cls,
        stated: Mapping[str, Any],
        curve: Node,
        parameters: Collection[str],
        functions: object,
        present: Sequence[str],
    ) -> "System":
        doses, text = read_doses(stated.get("doses")), stated.get("system")
        statements = [] if text is None else read_statements(text)
        if doses is not None:
            statements, curve = with_ready_curves(statements, curve)
        if text is None and not statements:
            raise InputError(
                "The doses need somewhere to go. State a system=, or use a ready curve such as "
                "one_compartment_oral(ka, V, CL)."
            )
        time = stated["time"] or _time_column(present)
        aliases: dict[str, Node] = {
            name: Name(time) for name in ("t", "time") if name not in (*parameters, *present)
        }
        resolved = resolve(statements, curve, parameters, aliases)
        if time in (*parameters, *resolved.compartments):
            raise InputError(f"{time} is the time, and cannot also be a parameter or compartment.")
        first, *others = resolved.given.values()
        symbols = [*parameters, *resolved.compartments, time]
        return cls(
            resolved, Expression(first, symbols, functions, others), time, stated["group"], doses
        )

    @cached_property
    def observed(self) -> list[str]:
        """The compartments that the curve reads."""
        used = column_names(self.statements.curve)
        return [name for name in self.statements.compartments if name in used]

    @cached_property
    def names(self) -> list[str]:
        """All that the equations read."""
        return column_names(*self.statements.given.values())

    @cached_property
    def flowing(self) -> list[str]:
        """What they read at all times, and not only at a dose."""
        given = self.statements.given.items()
        return column_names(*(node for (role, _), node in given if role in ROLES[:2]))

    def read(
        self,
        data: Any,
        needed: Sequence[str],
        optional: Sequence[str] = (),
        like: pd.DataFrame | None = None,
        drop: bool = False,
    ) -> Table:
        """The named columns and the records' own. Every observation has a row, MDV or not.

        `drop` removes the observations that have no subject or no time. A dose never goes.
        """
        present = column_labels(data)
        if not present:
            select_columns(data, [self.time])
        items = {} if self.doses is None else find_items(self.doses, present, like is None)
        frame = select_columns(data, [*dict.fromkeys([*needed, self.time])], optional)
        own = select_columns(data, [x for x in items.values() if x not in frame])
        frame = frame.assign(**{str(name): column.array for name, column in own.items()})
        if not len(frame):
            raise InputError("The data have no rows.")
        if self.doses is not None:
            frame = without_dots(frame, [self.group])
        if like is not None:
            shared = select_columns(
                frame, [x for x in column_labels(frame) if x not in own], like=like
            )
            frame = frame.assign(**{str(name): column.array for name, column in shared.items()})
        rows, time = Rows(frame, self.group), as_numbers(frame[self.time])
        records = read_records(rows, items, self.statements.compartments, self.statements.given)
        nobody = frame[self.group].isna().to_numpy() if self.group in frame else np.False_
        if drop and (lost := (nobody | ~np.isfinite(time)) & records.observes).any():
            warn(
                f"Dropped {describe_rows(frame.index, lost)}, with no {self.group} or {self.time}."
            )
            return self.read(frame[~lost], needed, optional, like)
        Rows(frame, "").refuse(np.asarray(nobody), f"{self.group} is missing.")
        rows.refuse(~np.isfinite(time), f"{self.time} is missing or not finite.")
        table = Table(frame, self.group, records, time, np.flatnonzero(records.observes))
        if self.doses is not None:
            order, backwards = np.argsort(table.labels, kind="stable"), np.zeros(len(frame), bool)
            backwards[order[1:]] = (np.diff(table.labels[order]) == 0) & (np.diff(time[order]) < 0)
            rows.refuse(
                backwards & ~records.resets,
                f"{self.time} runs backwards, to {{}}. Sort each subject's records by time, or "
                "start a new period with EVID 3 or 4.",
                time,
            )
        return table

    def _marks(self, records: pd.DataFrame) -> str:
        """The column MDV, or a name for it."""
        return find_items(self.doses or {}, column_labels(records), False).get("MDV", "MDV")

    def observations_among(self, records: pd.DataFrame, rows: Any) -> Integers | None:
        """Where `rows` are among the records, if all are observations there, labels included.

        Cross-validation passes such rows around, without the doses that they depend on.
        """
        if self.doses is None or not isinstance(rows, pd.DataFrame) or not len(rows):
            return None
        names = [name for name in records if name != self._marks(records)]
        if not set(names) <= set(rows):
            return None
        candidates = self.read(records, [self.group]).rows
        theirs, ours = (
            pd.Index(pd.util.hash_pandas_object(each[names]))
            for each in (rows, records.iloc[candidates])
        )
        first = ~ours.duplicated()
        found = ours[first].get_indexer(theirs)
        return candidates[first][found] if (found >= 0).all() and theirs.is_unique else None

    def require_observations(self, records: pd.DataFrame, rows: Any) -> None:
        if self.observations_among(records, rows) is None:
            raise InputError(
                "With dosing records, a row depends on its subject's whole history, and cannot be "
                "changed alone. Compare whole regimens with predict() or exposure()."
            )

    def observing_only(self, records: pd.DataFrame, rows: Integers) -> pd.DataFrame:
        """The records, with MDV 1 in all but these positions."""
        marks = np.ones(len(records), int)
        marks[rows] = 0
        return records.assign(**{self._marks(records): marks})

    def order(self, table: Table, subjects: Integers) -> Integers:
        """The records that count, subject by subject. Without doses, any order of rows will do."""
        order = np.lexsort((table.time * (self.doses is None), subjects))
        return order[subjects[order] >= 0]

    def events(
        self, table: Table, subjects: Integers, slots: Integers | None, fitting: bool = False
    ) -> Events:
        """`subjects` numbers each record's subject from 0, and `slots` its occasion."""
        order, n_inputs = self.order(table, subjects), len(self.expression.inputs)
        columns = np.zeros((n_inputs + (slots is not None), len(subjects)))
        frame = table.filled([x for x in self.expression.columns if x in table.frame], order)
        read = partial(on_complete_rows, advice="Correct those records.")
        if fitting:
            # As in the curve, transforms learn their constants from the observations.
            read(frame[np.isin(order, table.rows)], partial(self.expression.read, fitting=True))
        columns[:n_inputs, order] = read(frame, partial(self.expression.read, fitting=False))
        if slots is not None:
            columns[-1] = slots
        if self.doses is None:
            same = (np.diff(subjects[order]) == 0) & (np.diff(table.time[order]) == 0)
            differs = np.zeros(len(subjects), bool)
            differs[order[1:]] = same & np.diff(columns[:, order]).any(axis=0)
            Rows(table.frame, self.group).refuse(
                differs,
                f"a column of the system has two values at one {self.time}. Each curve needs a "
                f"{self.group} of its own.",
            )
        row = np.full(len(subjects), -1)
        row[table.rows] = np.arange(len(table.rows))
        return make_events(table.records, order, subjects, table.time, columns, row)


def _time_column(present: Sequence[str]) -> str:
    alike = [name for name in present if plain_text(name) == "time"]
    if len(alike) != 1:
        raise InputError('A system needs to know the column of times. Name it, as in time="TIME".')
    return alike[0]
