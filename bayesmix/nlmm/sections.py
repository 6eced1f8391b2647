"""The parts of the report that only a nonlinear mixed model has."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.kaplan_meier import kaplan_meier
from bayesmix.checks.replicates import spaced_draws
from bayesmix.data.table.columns import as_numbers, column_kind
from bayesmix.errors import InputError
from bayesmix.nlmm import figures
from bayesmix.nlmm.families.normal import Gaussian
from bayesmix.nlmm.prediction import Predictions
from bayesmix.nlmm.simulation import prediction_errors, repeat_study
from bayesmix.nlmm.structure import Structure
from bayesmix.posterior.draws import count_draws
from bayesmix.posterior.protocol import Effects, Observed, Panel

_MOST_ROWS = 4_000
_MOST_SUBJECTS = 12
_MOST_BINS = 10
_LEAST_DRAWS = 50
_PERCENTILES = (10, 50, 90)


@dataclass(frozen=True, eq=False)
class _Study:
    """The rows of some or all subjects, and simulations of them."""

    structure: Structure
    observed: Observed
    draws: xr.Dataset
    rows: Integers
    simulated: Floats
    time: str | None
    rng: np.random.Generator

    @property
    def values(self) -> Floats:
        return self.observed.values[self.rows]

    def expected(self, effects: Effects, new: pd.DataFrame | None = None) -> Floats:
        rows = self.rows if new is None else np.arange(len(new))
        draws = spaced_draws(self.draws, len(rows), 200)
        return Predictions(self.structure, draws, new, effects, self.rng).expected(rows)

    def axis(self) -> tuple[str, Floats]:
        if self.time is None:
            return "Population prediction", self.expected("zero").mean(axis=0)
        return self.time, as_numbers(self.structure.design.kept[self.time])[self.rows]


def curve_sections(
    structure: Structure, observed: Observed, draws: xr.Dataset, time: str | None
) -> list[Panel]:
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
    study = _Study(
        structure, observed, draws, rows, simulated, time or _likely_time(structure), rng
    )
    scope = f"The study was simulated {len(simulated):,} times, each with new subjects."
    if len(chosen) < len(sizes):
        scope += f" These sections use a random {len(chosen):,} of the {len(sizes):,} subjects."
    if observed.kind == "survival":
        return [_survival_check(study, scope)]
    sections = [_predictive_check(study, scope)]
    if structure.term.variable in draws:
        sections += _individual_fits(study, np.sort(chosen[:_MOST_SUBJECTS]))
        if observed.kind != "binary":
            sections.append(_against_predictions(study))
    return [*sections, _errors(study)]


def _likely_time(structure: Structure) -> str | None:
    """The curve's numeric column that changes most often within subjects."""
    frame, changes = structure.design.kept, {}
    for name in structure.expression.columns:
        if name in frame and column_kind(frame[name]) == "number":
            changes[name] = (frame[name].groupby(structure.codes).nunique() - 1).sum()
    return max(changes, key=changes.__getitem__) if any(changes.values()) else None


def _predictive_check(study: _Study, scope: str) -> Panel:
    (name, x), continuous = study.axis(), study.observed.kind == "continuous"
    edges = np.unique(x)
    if len(edges) > 2 * _MOST_BINS:
        n_bins = int(np.clip(len(x) // 10, 1, _MOST_BINS))
        edges = np.unique(np.quantile(x, np.arange(n_bins) / n_bins, method="higher"))
    bins = [np.searchsorted(edges, x, "right") == number for number in range(1, len(edges) + 1)]
    values = np.vstack([study.values, study.simulated])
    statistics = np.stack(
        [
            np.percentile(values[:, at], _PERCENTILES, axis=1).T
            if continuous
            else values[:, at].mean(axis=1, keepdims=True)
            for at in bins
        ],
        axis=-1,
    )
    figure = figures.predictive_check(
        (name, study.observed.name),
        (x, study.values) if continuous else None,
        np.array([np.median(x[at]) for at in bins]),
        statistics[0],
        statistics[1:],
    )
    lines = "the 10th, 50th and 90th percentiles" if continuous else "the mean"
    text = f"{scope} Black is {lines} of the data in each bin, and should mostly stay in its band."
    return Panel("Visual predictive check", text, figure)


def _survival_check(study: _Study, scope: str) -> Panel:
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
        study.observed.name, kaplan_meier(entry, time, event), grid, np.array(curves)
    )
    text = f"{scope} Follow-up ends as in the data. The black curve should stay in the band."
    return Panel("Visual predictive check", text, figure)


def _individual_fits(study: _Study, subjects: Integers) -> list[Panel]:
    structure, time, curves = study.structure, study.time, []
    if time is None:
        return []
    frame, group = structure.design.kept, structure.term
    times = as_numbers(frame[time])
    for subject in subjects:
        rows = np.flatnonzero(structure.codes == subject)
        rows = rows[np.argsort(times[rows], kind="stable")]
        own, x = frame.iloc[rows], times[rows]
        others = [name for name in structure.expression.columns if name in own and name != time]
        # Between rows, a curve is known only if its other inputs stay the same.
        if (own[others].nunique() == 1).all():
            grid = np.union1d(x, np.linspace(x[0], x[-1], 80))
            own = own.iloc[np.zeros(len(grid), int)].assign(**{time: grid})
        curves.append(
            figures.SubjectCurves(
                f"{group.group} {group.level_labels[subject]}",
                x,
                study.observed.values[rows],
                as_numbers(own[time]),
                np.quantile(study.expected("include", own), [0.025, 0.5, 0.975], axis=0),
                study.expected("zero", own).mean(axis=0),
            )
        )
    text = (
        "Blue is each subject's expected response, with its 95% interval. The dashed line is a "
        "typical subject with the same covariates."
    )
    if len(subjects) < len(group.levels):
        text += f" A random {len(subjects)} of {len(group.levels):,} subjects are shown."
    return [
        Panel("Individual fits", text, figures.individual_fits((time, study.observed.name), curves))
    ]


def _against_predictions(study: _Study) -> Panel:
    typical, own = (study.expected(effects).mean(axis=0) for effects in ("zero", "include"))
    text = (
        "Points should scatter evenly about the line. Individual predictions have seen the "
        "subject's own data, and flatter a model where subjects have few rows."
    )
    figure = figures.against_predictions(study.observed.name, study.values, typical, own)
    return Panel("Observed against predicted", text, figure)


def _errors(study: _Study) -> Panel:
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
    against = dict([study.axis()]) | {"Population prediction": study.expected("zero").mean(axis=0)}
    return Panel("Normalised prediction errors", text, figures.prediction_errors(errors, against))
