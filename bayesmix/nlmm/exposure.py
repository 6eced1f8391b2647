"""Each subject's area under the curve, peak and trough, read from the curve on a grid."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import check_probability
from bayesmix.checks.replicates import spaced_draws
from bayesmix.data.table.factors import level_label
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError
from bayesmix.nlmm.grids import History, histories, with_grids
from bayesmix.nlmm.individualising import sample_columns
from bayesmix.nlmm.layout import new_table
from bayesmix.nlmm.structure import Structure

_MOST_DRAWS = 1000
_POINTS = 240
_MOST_POINTS = 20_000
_MEASURES = ("auc", "peak", "trough")

Window = tuple[float, float]


def exposure_table(
    model: Any,
    draws: xr.Dataset,
    new: Any,
    between: object,
    response: str | None,
    prob: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """See `NLMMFit.exposure`."""
    check_probability(prob)
    structure: Structure = model._structure
    if structure.system is None:
        raise InputError("Exposure needs a model with doses= or system=.")
    number, window = _read_response(structure.expression.responses, response), _read_window(between)
    given = structure.design.data if new is None else new
    table = new_table(structure, given, True, sample_columns(model._specification))
    levels, fitted = table.frame[table.group], set(structure.term.level_labels)
    windows, grids = {}, {}
    for history in histories(structure, table):
        level = levels.iloc[history.records[0]]
        if new is None and level_label(level) not in fitted:
            continue
        start, end = windows[level] = window or _last_interval(history)
        if not history.span[0] <= start < end:
            raise InputError(
                f"{table.group} {level_label(level)} has no curve from {start:g} to {end:g}. State "
                f"times from {history.span[0]:g} on, as in between=(0, 24)."
            )
        grids[history] = history.grid(start, end, _POINTS)
        if len(grids[history]) > _MOST_POINTS:
            raise InputError(
                f"From {start:g} to {end:g} there are too many doses. Shorten between=."
            )
    frame, labels = with_grids(structure, grids, number)
    predictions = model.predictive(spaced_draws(draws, 1, _MOST_DRAWS), frame, "include", rng)
    rows = []
    for times, own, ends in zip(grids.values(), labels, windows.values(), strict=True):
        curve = predictions.expectation(predictions.index.get_indexer(own), lambda f, _: f)
        areas = (curve[:, 1:] + curve[:, :-1]) @ np.diff(times) / 2
        measures = [areas, curve.max(axis=1), curve[:, -1]]
        limits = np.quantile(measures, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=1)
        rows.append([*ends, *limits.T.ravel()])
    columns = [f"{name}{part}" for name in _MEASURES for part in ("", "_lower", "_upper")]
    result = pd.DataFrame(
        rows, pd.Index(list(windows), name=table.group), ["start", "end", *columns]
    )
    result.attrs["prob"] = prob
    return result


def _read_response(labels: Sequence[str], response: object) -> int:
    if response is not None and str(response) not in labels:
        choices = f"Choose from {listing(labels)}." if labels else "The model has only one."
        raise InputError(f"There is no response {response!r}. {choices}")
    return 0 if response is None else labels.index(str(response))


def _read_window(between: Any) -> Window | None:
    if between is None:
        return None
    pair = isinstance(between, list | tuple) and len(between) == 2
    if pair and all(isinstance(x, Real) for x in between) and 0 < between[1] - between[0] < np.inf:
        return float(between[0]), float(between[1])
    raise InputError(f"between must be a start and a later end, such as (0, 24), not {between!r}.")


def _last_interval(history: History) -> Window:
    (times, source), records = history.doses(), history.table.records
    if not len(times):
        return history.span
    start, last = float(times[-1]), source[-1]
    if records.steady[last] or records.further[last]:
        return start, start + float(records.interval[last])
    reset = history.recent[records.resets[history.recent]].max(initial=0)
    if len(earlier := times[(times < start) & (source >= reset)]):
        return start, 2 * start - float(earlier[-1])
    return start, float(history.span[1])
