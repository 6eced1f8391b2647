"""The parts of the report that only a nonlinear mixed model has."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.kaplan_meier import kaplan_meier
from bayesmix.checks.replicates import spaced_draws
from bayesmix.data.table.columns import as_numbers, column_kind
from bayesmix.errors import InputError
from bayesmix.nlmm import figures
from bayesmix.nlmm.dosing_sections import corrected_check, effects_against_covariates, exposures
from bayesmix.nlmm.families.normal import Gaussian
from bayesmix.nlmm.grids import histories, with_grids
from bayesmix.nlmm.layout import new_table
from bayesmix.nlmm.simulation import prediction_errors, repeat_study
from bayesmix.nlmm.structure import Structure
from bayesmix.nlmm.study import PERCENTILES, Study, bins_of
from bayesmix.posterior.draws import count_draws
from bayesmix.posterior.protocol import Panel

_MOST_ROWS = 4_000
_MOST_SUBJECTS = 12
_LEAST_DRAWS = 50
_GRID = 80


def curve_sections(model: Any, draws: xr.Dataset) -> list[Panel]:
    structure: Structure = model._structure
    observed, system = model.observed(), structure.system
    time = system.time if system else model.specification()["time"]
    if count_draws(draws) < _LEAST_DRAWS:
        raise InputError(f"They need at least {_LEAST_DRAWS} stored draws.")
    # The report's own seed must not change what a model shows of itself.
    rng, sizes = np.random.default_rng(0), np.bincount(structure.codes)
    order = rng.permutation(len(sizes))
    chosen = order[: max(1, int(np.searchsorted(np.cumsum(sizes[order]), _MOST_ROWS, "right")))]
    rows = np.flatnonzero(np.isin(structure.codes, chosen))
    draws = spaced_draws(draws, len(rows))
    simulated = repeat_study(structure, draws, rows, rng)
    simulated = simulated[np.isfinite(simulated).all(axis=1)]
    if len(simulated) < _LEAST_DRAWS:
        raise InputError("For new subjects, the curve is mostly undefined.")
    study = Study(structure, observed, draws, rows, simulated, time or _likely_time(structure), rng)
    scope = f"The study was simulated {len(simulated):,} times, each with new subjects."
    if len(chosen) < len(sizes):
        scope += f" These sections use a random {len(chosen):,} of the {len(sizes):,} subjects."
    if observed.kind == "survival":
        return [_survival_check(study, scope)]
    sections, has_effects = [], structure.term.variable in draws
    for own in _by_response(study):
        sections += [_predictive_check(own, scope), *(corrected_check(own) if system else [])]
        if has_effects:
            sections += _individual_fits(own, chosen)
            if observed.kind != "binary":
                sections.append(_against_predictions(own))
        sections.append(_errors(own))
    if has_effects:
        sections += effects_against_covariates(structure, draws)
        if system and system.doses is not None:
            sections += exposures(model, draws, order)
    return sections


def _by_response(study: Study) -> Iterator[Study]:
    expression = study.structure.expression
    if not expression.responses:
        yield study
    for number in range(len(expression.responses)):
        if (own := study.structure.inputs[expression.which, study.rows] == number).any():
            rows, simulated = study.rows[own], study.simulated[:, own]
            yield replace(study, rows=rows, simulated=simulated, response=number)


def _likely_time(structure: Structure) -> str | None:
    """The curve's numeric column that changes most often within subjects."""
    frame, changes = structure.design.kept, {}
    for name in structure.expression.columns:
        if name in frame and column_kind(frame[name]) == "number":
            changes[name] = (frame[name].groupby(structure.codes).nunique() - 1).sum()
    return max(changes, key=changes.__getitem__) if any(changes.values()) else None


def _predictive_check(study: Study, scope: str) -> Panel:
    (name, x), continuous = study.axis(), study.observed.kind == "continuous"
    bins = bins_of(x)
    values = np.vstack([study.values, study.simulated])
    statistics = np.stack(
        [
            np.percentile(values[:, at], PERCENTILES, axis=1).T
            if continuous
            else values[:, at].mean(axis=1, keepdims=True)
            for at in bins
        ],
        axis=-1,
    )
    figure = figures.predictive_check(
        (name, study.name),
        (x, study.values) if continuous else None,
        np.array([np.median(x[at]) for at in bins]),
        statistics[0],
        statistics[1:],
    )
    lines = "the 10th, 50th and 90th percentiles" if continuous else "the mean"
    text = f"{scope} Black is {lines} of the data in each bin, and should mostly stay in its band."
    return Panel(study.titled("Visual predictive check"), text, figure)


def _survival_check(study: Study, scope: str) -> Panel:
    time, event, entry = (column[study.rows] for column in study.structure.family.columns)
    grid = np.linspace(0, time.max(), 80)
    # Where a row ended in an event, its censoring time is drawn from those that came later.
    censoring = kaplan_meier(entry, time, 1 - event)
    left = censoring.survival[np.searchsorted(censoring.times, time, "right") - 1]
    ends, curves = np.append(censoring.times, time.max()), []
    for simulated in study.simulated[:300]:
        drawn = ends[np.searchsorted(-censoring.survival, -left * study.rng.random(len(time)))]
        end = np.where(event, np.maximum(drawn, time), time)
        curve = kaplan_meier(entry, np.minimum(simulated, end), (simulated <= end) * 1.0)
        curves.append(curve.survival[np.searchsorted(curve.times, grid, "right") - 1])
    figure = figures.survival_check(
        study.name, kaplan_meier(entry, time, event), grid, np.array(curves)
    )
    text = f"{scope} Follow-up ends as in the data. The black curve should stay in the band."
    return Panel(study.titled("Visual predictive check"), text, figure)


def _between_rows(study: Study, rows: Integers, time: str) -> tuple[pd.DataFrame, Any, Floats]:
    """A table that gives one subject's curve, the predicted rows to draw, and their times."""
    structure = study.structure
    own = structure.design.kept.iloc[rows]
    x = as_numbers(own[time])
    if structure.system is not None:
        data, group = structure.design.data, structure.term.group
        table = new_table(structure, data[(data[group] == own[group].iloc[0]).to_numpy()], True)
        (history,) = histories(structure, table)
        if history.first or not history.span[0] < x[-1]:
            return own, slice(None), x
        grid = history.grid(max(history.span[0], min(table.time.min(), x[0])), x[-1], _GRID)
        frame, (labels,) = with_grids(structure, {history: grid}, study.response or 0)
        predicted = new_table(structure, frame, True).rows
        return frame, np.searchsorted(predicted, labels), grid
    others = [name for name in structure.expression.columns if name in own and name != time]
    # Between rows, a curve is known only if its other inputs stay the same.
    if (own[others].nunique() == 1).all() and structure.occasions is None:
        grid = np.union1d(x, np.linspace(x[0], x[-1], _GRID))
        own = own.iloc[np.zeros(len(grid), int)].assign(**{time: grid})
    return own, slice(None), as_numbers(own[time])


def _individual_fits(study: Study, subjects: Integers) -> list[Panel]:
    structure, time, curves = study.structure, study.time, []
    if time is None:
        return []
    group, times = structure.term, as_numbers(structure.design.kept[time])
    subjects = np.sort(subjects[np.isin(subjects, structure.codes[study.rows])][:_MOST_SUBJECTS])
    for subject in subjects:
        rows = study.rows[structure.codes[study.rows] == subject]
        rows = rows[np.argsort(times[rows], kind="stable")]
        new, drawn, grid = _between_rows(study, rows, time)
        curves.append(
            figures.SubjectCurves(
                f"{group.group} {group.level_labels[subject]}",
                times[rows],
                study.observed.values[rows],
                grid,
                np.quantile(study.expected("include", new)[:, drawn], [0.025, 0.5, 0.975], axis=0),
                study.expected("zero", new)[:, drawn].mean(axis=0),
            )
        )
    text = (
        "Blue is each subject's expected response, with its 95% interval. The dashed line is a "
        "typical subject with the same covariates."
    )
    if len(subjects) < len(group.levels):
        text += f" A random {len(subjects)} of {len(group.levels):,} subjects are shown."
    return [
        Panel(
            study.titled("Individual fits"),
            text,
            figures.individual_fits((time, study.name), curves),
        )
    ]


def _against_predictions(study: Study) -> Panel:
    typical, own = study.typical, study.expected("include").mean(axis=0)
    text = (
        "Points should scatter evenly about the line. Individual predictions have seen the "
        "subject's own data, and flatter a model where subjects have few rows."
    )
    figure = figures.against_predictions(study.name, study.values, typical, own)
    return Panel(study.titled("Observed against predicted"), text, figure)


def _errors(study: Study) -> Panel:
    family, codes = study.structure.family, study.structure.codes[study.rows]
    smooth = np.full(len(codes), isinstance(family, Gaussian))
    if isinstance(family, Gaussian):
        smooth = family.columns[2][study.rows] == -np.inf
    errors = prediction_errors(study.values, study.simulated, codes, smooth, study.rng)
    text = (
        "Each response's rank among its simulations, on a normal scale. Under a correct model "
        f"the mean is 0 and the SD is 1, with no trend; here they are {errors.mean():z.2f} and "
        f"{errors.std():.2f}. Rows are decorrelated within subjects, unless the response is "
        "discrete or has a limit, or the subject has very many rows."
    )
    against = dict([study.axis()]) | study.since_dose() | {"Population prediction": study.typical}
    return Panel(
        study.titled("Normalised prediction errors"),
        text,
        figures.prediction_errors(errors, against),
    )
