"""NONMEM's dosing records: find their columns, read their codes, and refuse what is wrong."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.table.columns import as_numbers, column_kind
from bayesmix.data.table.factors import level_label
from bayesmix.data.table.frames import listing, plain_text, row_name, suggestion
from bayesmix.errors import InputError

ITEMS = ("AMT", "EVID", "CMT", "RATE", "II", "ADDL", "SS", "MDV")
MOST_DOSES = 20_000_000

Renamed = Mapping[str, str | None]
"""From an item to its column, or to None if the table has no such item."""


def read_doses(doses: object) -> Renamed | None:
    """The argument `doses`; None if the table holds no doses."""
    if doses is None or isinstance(doses, bool | np.bool_):
        return {} if doses else None
    if not isinstance(doses, Mapping):
        raise InputError(f'doses must be True, or a dict such as {{"AMT": "mg"}}, not {doses!r}.')
    for item, column in doses.items():
        if str(item).upper() not in ITEMS:
            hint = suggestion(str(item), ITEMS) or f" The items are {listing(ITEMS)}."
            raise InputError(f"doses names {item!r}, which is no item of a record.{hint}")
        if not isinstance(column, str | None):
            raise InputError(f"doses must map {item} to the name of a column, not to {column!r}.")
    return {str(item).upper(): column or None for item, column in doses.items()}


def find_items(renamed: Renamed, present: Sequence[str], fitting: bool) -> dict[str, str]:
    """From each item that a table has to its column. New records may lack any but the amount."""
    found = {}
    for item in ITEMS:
        if (name := renamed.get(item, item)) is None:
            continue
        alike = [name] if name in present else [x for x in present if _same(x, name)]
        if len(alike) > 1:
            raise InputError(
                f'{item} could be any of {listing(alike)}. Choose, as in doses={{"{item}": ...}}.'
            )
        if alike and (item in renamed or alike[0] not in renamed.values()):
            found[item] = alike[0]
        elif item in renamed and fitting:
            raise InputError(f"The data have no column {name!r}.{suggestion(name, present)}")
    if "AMT" not in found:
        raise InputError(
            f"Dosing records need a column of amounts, {renamed.get('AMT') or 'AMT'}. If it has "
            'another name, say so, as in doses={"AMT": "mg"}.'
        )
    return found


def _same(one: str, other: str) -> bool:
    return plain_text(one) == plain_text(other)


def without_dots(frame: pd.DataFrame, labels: Collection[str] = ()) -> pd.DataFrame:
    """Read a cell that holds only a point as empty. Columns in `labels` stay text."""
    changed = {}
    for name, column in frame.items():
        if column_kind(column) not in ("text", "category"):
            continue
        if (dots := column.astype(str).str.strip().isin([".", ""]).to_numpy()).any():
            cells = column.astype(object).mask(dots)
            numbers = pd.to_numeric(cells, errors="coerce")
            numeric = name not in labels and numbers.count() == cells.count()
            changed[str(name)] = (numbers.astype(float) if numeric else column.mask(dots)).array
    return frame.assign(**changed)


@dataclass(frozen=True, eq=False)
class Rows:
    """Names a table's rows in errors."""

    frame: pd.DataFrame
    group: str

    def name(self, position: int) -> str:
        row = row_name(self.frame.index, position)
        if self.group not in self.frame:
            return row
        return f"{self.group} {level_label(self.frame[self.group].iloc[position])}, {row}"

    def refuse(self, bad: np.ndarray, fault: str, values: Any = None) -> None:
        """`fault` may have a {} for the first bad row's value."""
        if bad.any():
            at, more = int(bad.argmax()), int(bad.sum()) - 1
            text = fault if values is None else fault.replace("{}", level_label(values[at]))
            raise InputError(
                f"In the record of {self.name(at)}{f' (and {more:,} more)' * bool(more)}, {text}"
            )


@dataclass(frozen=True, eq=False)
class Records:
    """What each row of a table does."""

    observes: np.ndarray
    missing: np.ndarray
    """Whether MDV is 1."""
    resets: np.ndarray
    gives: np.ndarray
    steady: np.ndarray
    amount: Floats
    rate: Floats
    interval: Floats
    further: Integers
    into: Integers


def read_records(
    rows: Rows,
    items: Mapping[str, str],
    compartments: Sequence[str],
    modelled: Collection[tuple[str, str]],
) -> Records:
    """`modelled` holds the roles and compartments for which the system has a statement."""
    frame, refuse = rows.frame, rows.refuse

    def numbers(item: str) -> Floats:
        if item not in items:
            return np.zeros(len(frame))
        values = as_numbers(frame[items[item]])
        refuse(np.isinf(values), f"{item} is not finite.")
        return np.nan_to_num(values)

    amount, evid, rate, interval, further, steady, mdv = map(numbers, ITEMS[:2] + ITEMS[3:])
    stated = frame[items["EVID"]].notna().to_numpy() if "EVID" in items else False
    evid = np.where(stated, evid, amount > 0)
    old = (evid > 100) & (evid < 10_000) & (evid % 100 == 1)
    refuse(
        ~old & ~np.isin(evid, range(5)),
        "EVID is {}, an unknown code. The codes are 0 to 4, and 100c + 1 for a bolus into c.",
        evid,
    )
    gives = old | (evid == 1) | (evid == 4)
    refuse(~np.isin(mdv, (0, 1)), "MDV is {}, an unknown code. It must be 0 or 1.", mdv)
    refuse(amount < 0, "AMT is {}, but a dose cannot be negative.", amount)
    refuse(~gives & (amount > 0), "AMT is above 0, but EVID is {}, which is no dose.", evid)
    if items:
        refuse(gives & frame[items["AMT"]].isna().to_numpy(), "a dose has no AMT.")
    rate, interval, further, steady = (each * gives for each in (rate, interval, further, steady))
    refuse(
        (rate < 0) & ~np.isin(rate, (-1, -2)),
        "RATE is {}, an unknown code. It must be 0, a rate, -1 or -2.",
        rate,
    )
    refuse(old & (rate != 0), "EVID is {}, which is a bolus, but RATE is not 0.", evid)
    refuse(~np.isin(steady, (0, 1)), "SS is {}, which is not supported. Use 0 or 1.", steady)
    refuse(interval < 0, "II is {}, but an interval cannot be negative.", interval)
    refuse((further < 0) | (further % 1 > 0), "ADDL is {}, and not a count of doses.", further)
    refuse(np.cumsum(further) > MOST_DOSES, f"ADDL brings the doses to over {MOST_DOSES:,}.")
    refuse((further > 0) & (interval == 0), "ADDL is {}, but there is no interval II.", further)
    refuse((steady > 0) & (interval == 0), "SS is 1, but there is no interval II.")
    refuse(
        (steady > 0) & (amount == 0) & (rate != 0),
        "SS has a RATE but no AMT. For an endless infusion, give AMT as RATE times II.",
    )
    into = _compartments(rows, items.get("CMT"), np.where(old, evid // 100, 0), gives, compartments)
    for code, role in ((-1, "rate({})"), (-2, "dur({})")):
        known = np.array([(role, name) in modelled for name in compartments])
        fault = f"RATE is {code}, but the system has no {role} =."
        refuse((rate == code) & ~known[into], fault, np.array(compartments)[into])
    return Records(
        *(evid == 0, mdv == 1, (evid == 3) | (evid == 4), gives, steady > 0),
        *(amount, rate, interval, further.astype(np.intp), into),
    )


def _compartments(
    rows: Rows, column: str | None, coded: Floats, gives: np.ndarray, names: Sequence[str]
) -> Integers:
    """Counted from 0. `coded` is the number that an old EVID holds, or else 0."""
    known = {name: k for k, name in enumerate(names, 1)}
    known |= {str(k): k for k in range(len(names) + 1)}
    known |= {f"{k}.0": k for k in range(len(names) + 1)}
    numbered = ", ".join(f"{k} {name}" for k, name in enumerate(names, 1))
    fault = f"the dose goes into {{}}, which is no compartment. They are {numbered}."
    numbers = np.zeros(len(gives), np.intp)
    if column is not None:
        codes, cells = pd.factorize(rows.frame[column])
        labels = [*(level_label(cell).strip() for cell in cells), "0"]
        numbers = np.array([known.get(label, -1) for label in labels])[codes]
        rows.refuse(gives & (numbers < 0), fault, np.array(labels)[codes])
    rows.refuse(coded > len(names), fault, coded)
    rows.refuse(
        (coded > 0) & (numbers > 0) & (coded != numbers),
        "EVID says that the dose goes into compartment {}, but CMT names another.",
        coded,
    )
    return np.asarray(np.maximum(np.maximum(numbers, coded.astype(np.intp)) * gives - 1, 0))
