"""The parts of the report for studies in which subjects differ in their doses and covariates."""

from typing import Any

import numpy as np
import xarray as xr

from bayesmix.arrays import Integers
from bayesmix.data.table.columns import as_numbers, is_quantity
from bayesmix.data.table.factors import as_factor, level_label
from bayesmix.errors import InputError
from bayesmix.nlmm import figures
from bayesmix.nlmm.exposure import exposure_table
from bayesmix.nlmm.structure import Structure
from bayesmix.nlmm.study import PERCENTILES, Study, bins_of
from bayesmix.posterior.draws import flat_draws
from bayesmix.posterior.protocol import Panel

_LEAST_ROWS = 10
_SKEW = 8
_MOST_COVARIATES = 4
_MOST_EFFECTS = 8
_MOST_LEVELS = 8
_MOST_EXPOSURES = 60


def corrected_check(study: Study) -> list[Panel]:
    """The prediction-corrected check of Bergstrand and others (2011)."""
    name, x = next(iter(study.since_dose().items()), study.axis())
    usable = np.isfinite(x) & (study.typical > 0)
    if study.observed.kind != "continuous" or usable.sum() < _LEAST_ROWS:
        return []
    x, typical = x[usable], study.typical[usable]
    values, bins = np.vstack([study.values, study.simulated])[:, usable], bins_of(x)
    for at in bins:
        values[:, at] *= np.median(typical[at]) / typical[at]
    statistics = np.stack([np.percentile(values[:, at], PERCENTILES, axis=1).T for at in bins], -1)
    centres = np.array([np.median(x[at]) for at in bins])
    figure = figures.predictive_check(
        (name, f"{study.name}, corrected"), (x, values[0]), centres, statistics[0], statistics[1:]
    )
    if x.min() >= 0 and x.max() > _SKEW * np.median(x):
        figures.spread_early_times(figure.axes[0], x.max())
    text = (
        "Each value, real or simulated, is multiplied by its bin's median typical prediction over "
        "its own. That takes out the spread that comes from different doses and covariates. The "
        "black percentiles should mostly stay in their bands."
    )
    if left_out := int((~usable).sum()):
        text += f" Rows before a dose, or with no positive prediction, are left out: {left_out:,}."
    return [Panel(study.titled("Prediction-corrected visual predictive check"), text, figure)]


def effects_against_covariates(structure: Structure, draws: xr.Dataset) -> list[Panel]:
    """Of the model's columns that are constant within each subject."""
    frame, codes, term = structure.design.kept, structure.codes, structure.term
    first, covariates = np.unique(codes, return_index=True)[1], {}
    read = structure.system.expression.columns if structure.system else []
    for name in dict.fromkeys(
        [*structure.covariates.columns, *read, *structure.expression.columns]
    ):
        if name not in frame or name == term.group or frame[name].isna().any():
            continue
        own = frame[name].iloc[first]
        if frame[name].groupby(codes).nunique().max() > 1 or own.nunique() < 2:
            continue
        if is_quantity(own):
            covariates[name] = as_numbers(own), list[str]()
        elif len((factor := as_factor(own)).labels) <= _MOST_LEVELS:
            covariates[name] = factor.codes.astype(float), list(factor.labels)
    if not covariates:
        return []
    names = term.terms[: min(structure.n_between, _MOST_EFFECTS)]
    effects = dict(zip(names, flat_draws(draws, term.variable).mean(axis=0).T, strict=False))
    figure = figures.effects_against(effects, dict([*covariates.items()][:_MOST_COVARIATES]))
    text = (
        "Each point is a subject's posterior mean effect, on the transformed scale, and the line "
        "joins their means in a few bins. A trend is a relation that the model lacks. With few "
        "rows a subject, the effects shrink to zero and can hide one. fit.check(data) also tries "
        "the columns that the model does not use."
    )
    return [Panel("Subject effects against covariates", text, figure)]


def exposures(model: Any, draws: xr.Dataset, subjects: Integers) -> list[Panel]:
    structure: Structure = model._structure
    data, term, labels = structure.design.data, structure.term, structure.expression.responses
    shown = [term.level_labels[number] for number in np.sort(subjects[:_MOST_EXPOSURES])]
    records = data[data[term.group].map(level_label).isin(shown).to_numpy()]
    try:
        table = exposure_table(
            model._conditioned(False), draws, records, None, None, 0.95, np.random.default_rng(0)
        )
    except InputError as error:
        return [Panel("Exposure", f"There is no table of exposure. {error}")]
    cells = table[["start", "end"]].rename(columns={"start": "From", "end": "To"})
    for name, title in (("auc", "Area"), ("peak", "Peak"), ("trough", "Trough")):
        parts = table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        cells[title] = ["{} ({} to {})".format(*map(_rounded, each)) for each in parts]
    text = (
        f"The area under each subject's curve{f' for {labels[0]}' if labels else ''}, its peak, "
        "and its value at the end, as posterior medians with 95% intervals. They cover the last "
        "dosing interval, or the follow-up of a single dose. fit.exposure() takes other times."
    )
    if len(shown) < len(term.levels):
        text += f" A random {len(shown)} of {len(term.levels):,} subjects are shown."
    return [Panel("Exposure", text, table=cells)]


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
