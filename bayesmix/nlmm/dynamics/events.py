"""From checked records to the events that the solver follows, and parts of those."""

import numpy as np

from bayesmix.arrays import Floats, Integers
from bayesmix.nlmm.dynamics.records import Records
from bayesmix.nlmm.kernels import course as code
from bayesmix.nlmm.kernels.course import Events


def ranges(starts: Integers, counts: Integers) -> Integers:
    """start, start + 1, ... for each start, end to end."""
    return np.asarray(
        np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    )


def make_events(
    records: Records,
    order: Integers,
    subject: Integers,
    time: Floats,
    columns: Floats,
    row: Integers,
) -> Events:
    """`order` lists the records subject by subject. `row` is each one's row of results, or -1."""
    subject, time, row, columns = subject[order], time[order], row[order], columns[:, order]
    gives, steady, interval = records.gives[order], records.steady[order], records.interval[order]
    first, every = np.diff(subject, prepend=-1) != 0, np.arange(len(order))
    clears = first | records.resets[order]
    # Between two resets time runs forwards. A steady state also cancels the doses still to come.
    stretch = np.cumsum(clears | steady) - 1
    ends = np.append(np.flatnonzero(clears | steady)[1:], len(order))[stretch]
    next_is_steady = np.append(steady & ~clears, False)[ends]
    until = time[ends - 1 + next_is_steady]

    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(interval > 0, (until - time) / interval + 1, 0)
    counts = np.minimum(records.further[order], room).astype(np.intp)
    parent = np.repeat(every, counts)
    later = time[parent] + interval[parent] * ranges(np.ones_like(counts), counts)
    later = _snapped(later, np.unique(time))
    kept = later <= until[parent]
    parent, later = parent[kept], later[kept]

    resets = np.flatnonzero(clears)
    # An initial value belongs to time 0, unless the records start earlier, or with a reset.
    origin = np.where(records.resets[order], time, np.minimum(time, 0.0))[resets]
    own = np.where(gives, np.where(steady, code.STEADY, code.DOSE), (row >= 0) * code.OBSERVE)
    source = np.concatenate([resets, every, parent])
    kinds = np.concatenate([np.full(len(resets), code.RESET), own, np.full(len(parent), code.DOSE)])
    when = np.concatenate([origin, time, later])
    # The sort is stable: at equal times the table's order decides, and a reset precedes its dose.
    ranked = np.lexsort((source, when, stretch[source]))
    source, kinds, when = source[ranked], kinds[ranked], when[ranked]
    # A further dose takes the covariates of the latest record, and not those of its own.
    held = columns[:, np.maximum.accumulate(source)].T
    changed = (kinds == code.RESET) | (held != np.roll(held, 1, axis=0)).any(axis=1)
    place = np.where(kinds == code.OBSERVE, row[source], records.into[order][source])
    doses = np.column_stack([records.amount, records.rate, records.interval])[order[source]]
    codes = np.column_stack([kinds, place, changed])
    return _trimmed(codes, np.column_stack([when, doses, held]), subject[source])


def _snapped(times: Floats, known: Floats) -> Floats:
    """So that three doses 0.1 apart end at the 0.3 of the table."""
    nearest = known[np.searchsorted(known, times - 1e-13 * np.abs(times)).clip(max=len(known) - 1)]
    return np.where(np.abs(nearest - times) <= 1e-13 * np.abs(times), nearest, times)


def _trimmed(codes: Integers, numbers: Floats, subject: Integers) -> Events:
    """Without what follows each subject's last observation."""
    last, seen = np.full(subject[-1] + 1, -1), np.flatnonzero(codes[:, code.KIND] == code.OBSERVE)
    np.maximum.at(last, subject[seen], seen)
    kept = np.arange(len(subject)) <= last[subject]
    starts = np.append(0, np.cumsum(np.bincount(subject[kept], minlength=len(last))))
    return Events(
        np.ascontiguousarray(codes[kept], np.int64),
        np.ascontiguousarray(numbers[kept], np.float64),
        starts.astype(np.int64),
    )


def observing(events: Events, subjects: Integers, rows: Integers) -> Events:
    """Of some subjects, observed only in these sorted rows, which are numbered afresh.

    The solver still stops at the other rows, so a row's result does not depend on its company.
    """
    counts = events.starts[subjects + 1] - events.starts[subjects]
    chosen = ranges(events.starts[subjects], counts)
    codes = events.codes[chosen]
    seen = np.flatnonzero(codes[:, code.KIND] == code.OBSERVE)
    places = np.searchsorted(rows, codes[seen, code.PLACE]).clip(max=len(rows) - 1)
    codes[seen[rows[places] != codes[seen, code.PLACE]], code.KIND] = code.NOTHING
    codes[seen, code.PLACE] = places
    return _trimmed(codes, events.numbers[chosen], np.repeat(np.arange(len(subjects)), counts))


def renumbered(events: Events, places: Integers) -> Events:
    """With row i's result going to `places[i]`."""
    codes, seen = events.codes.copy(), events.codes[:, code.KIND] == code.OBSERVE
    codes[seen, code.PLACE] = places[codes[seen, code.PLACE]]
    return events._replace(codes=codes)


def time_since_dose(events: Events, n_rows: int) -> Floats:
    """For each row, by the times of the records; NaN before the first dose or after a reset."""
    kinds, time = events.codes[:, code.KIND], events.numbers[:, code.WHEN]
    given = np.isin(kinds, (code.DOSE, code.STEADY)) & (events.numbers[:, code.AMOUNT] > 0)
    latest = np.maximum.accumulate(np.arange(len(kinds)) * (given | (kinds == code.RESET)))
    seen, result = kinds == code.OBSERVE, np.full(n_rows, np.nan)
    result[events.codes[seen, code.PLACE]] = np.where(given[latest], time - time[latest], np.nan)[
        seen
    ]
    return result
