"""Records with further rows on a grid of times, from which a whole curve can be read."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.formula.syntax import column_names
from bayesmix.data.table.frames import column_labels
from bayesmix.nlmm.dynamics.events import ranges
from bayesmix.nlmm.dynamics.records import find_items
from bayesmix.nlmm.dynamics.system import Table
from bayesmix.nlmm.structure import Structure

_LEAST_POINTS = 40


@dataclass(frozen=True, eq=False)
class History:
    """One subject's records, since its clock last went back."""

    table: Table
    records: Integers
    """Their positions in the table, with any earlier ones."""
    first: int

    @property
    def recent(self) -> Integers:
        return self.records[self.first :]

    @property
    def span(self) -> tuple[float, float]:
        """From the earliest time at which the curve is known to the last record's."""
        start, end = self.table.time[self.recent[[0, -1]]]
        return start if self.table.records.resets[self.recent[0]] else min(start, 0.0), end

    def doses(self) -> tuple[Floats, Integers]:
        """The time and the record of each dose, in order."""
        records, recent, time = self.table.records, self.recent, self.table.time
        clears = recent[(records.resets | records.steady)[recent]]
        own = recent[records.gives[recent]]
        counts = records.further[own] + 1
        source = np.repeat(own, counts)
        times = time[source] + records.interval[source] * ranges(0 * counts, counts)
        given = times <= np.append(time[clears], np.inf)[np.searchsorted(clears, source, "right")]
        order = np.argsort(times[given], kind="stable")
        return times[given][order], source[given][order]

    def grid(self, start: float, end: float, points: int) -> Floats:
        """Denser after a dose or an infusion's nominal end, and stopping just before the next."""
        (times, source), records = self.doses(), self.table.records
        rates = np.where(records.rate[source] > 0, records.rate[source], np.inf)
        resets = self.table.time[self.recent[records.resets[self.recent]]]
        bends = np.unique([*times, *(times + records.amount[source] / rates), *resets])
        edges = np.array([start, *bends[(start < bends) & (bends < end)], end])
        count = max(points // (len(edges) - 1), min(points // 6, _LEAST_POINTS))
        shares = np.linspace(0, 1, count) ** 2
        shares[-1] = 1 - 1e-8
        return np.asarray(edges[:-1, None] + np.diff(edges)[:, None] * shares).ravel()


def histories(structure: Structure, table: Table) -> list[History]:
    """In the order in which the subjects first appear."""
    assert structure.system is not None
    order, found = structure.system.order(table, table.labels), []
    for records in np.split(order, np.cumsum(np.bincount(table.labels))[:-1]):
        backwards = np.flatnonzero(np.diff(table.time[records]) < 0)
        found.append(History(table, records, int(backwards[-1]) + 1 if len(backwards) else 0))
    return found


def with_grids(
    structure: Structure, grids: Mapping[History, Floats], response: int
) -> tuple[pd.DataFrame, list[Integers]]:
    """The subjects' records with their grids, and the index labels of each grid's rows.

    A row of a grid has the covariates of the latest record, and no response.
    """
    system, design, table = structure.system, structure.design, next(iter(grids)).table
    assert system is not None
    sources, times, added = [], [], []
    for history, grid in grids.items():
        at = history.first + np.searchsorted(table.time[history.recent], grid, "right")
        sources.append(np.insert(history.records, at, history.records[np.maximum(at - 1, 0)]))
        times.append(np.insert(table.time[history.records], at, grid))
        added.append(np.insert(np.zeros(len(history.records), bool), at, True))
    source, is_grid = np.concatenate(sources), np.concatenate(added)
    items = (
        {} if system.doses is None else find_items(system.doses, column_labels(table.frame), False)
    )
    responses = [x for x in column_names(*design.parsed.response_parts) if x in table.frame]
    as_given = [*dict.fromkeys([*items.values(), *responses])]
    frame = table.filled(
        [x for x in column_labels(table.frame) if x not in as_given], source
    ).reset_index(drop=True)
    for name in as_given:
        frame[name] = table.frame[name].iloc[source].reset_index(drop=True)
    frame[system.time] = np.concatenate(times)
    for name in responses:
        frame[name] = frame[name].mask(is_grid)
    for name in (items[item] for item in ("AMT", "EVID") if item in items):
        frame[name] = frame[name].astype(float).mask(is_grid, 0.0)
    if structure.expression.responses:
        which = structure.expression.which
        example = int((structure.inputs[which] == response).argmax())
        for name in column_names(structure.expression.inputs[which]):
            frame[name] = frame[name].astype(object).mask(is_grid, design.kept[name].iloc[example])
    ends = np.cumsum([len(grid) for grid in grids.values()])
    return frame, np.split(np.flatnonzero(is_grid), ends[:-1])
