"""The contents of each part of the report, ready for the template."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmix.checks import discrepancies, importance
from bayesmix.checks.pointwise import RowChecks, check_rows
from bayesmix.checks.replicates import MOST_ROWS, Simulator, choose
from bayesmix.checks.sensitivity import THRESHOLD, power_scaling
from bayesmix.errors import InputError
from bayesmix.report import canvas, posterior_figures, predictive_figures
from bayesmix.report.canvas import Picture
from bayesmix.results.diagnostics import ESS_LIMIT, R_HAT_LIMIT
from bayesmix.results.display import format_summary
from bayesmix.results.draws import count_draws, parameter_draws, summarise_effects
from bayesmix.results.fit import Fit
from bayesmix.results.prediction import fitted_rows
from bayesmix.results.protocol import Model, Observed

_MOST_TRACES = 12
_MOST_EFFECT_FIGURES = 12
_MOST_EFFECT_LEVELS = 1000
_MOST_FACTORS = 4
_MOST_CHECKED_LEVELS = 24
_INFLUENTIAL_ROWS = 5


@dataclass(frozen=True)
class Part:
    """Sentences, figures and perhaps a table of text."""

    notes: list[str]
    pictures: list[Picture]
    table: tuple[list[str], ...] = ()


@dataclass(frozen=True)
class DataChecks:
    """Everything that compares the model with the rows it was fitted to."""

    checks: list[discrepancies.Check]
    predictive: Part
    loo: Part


def estimates(fit: Fit) -> list[dict[str, object]]:
    summary = fit.summary()
    text = format_summary(summary)
    doubtful = (summary["r_hat"] >= R_HAT_LIMIT) | ~(
        summary[["ess_bulk", "ess_tail"]].min(axis=1) >= ESS_LIMIT
    )
    labels, values = parameter_draws(fit.model, fit.posterior)
    return [
        {
            "label": label,
            "text": text.iloc[i].to_dict(),
            "doubtful": bool(doubtful.iloc[i]),
            "outline": posterior_figures.outline(values[i].ravel()),
        }
        for i, label in enumerate(labels)
    ]


def traces(fit: Fit) -> Part:
    labels, values = parameter_draws(fit.model, fit.posterior)
    ess = np.nan_to_num(np.fmin(fit.diagnostics.ess_bulk, fit.diagnostics.ess_tail))
    shown = np.sort(np.argsort(ess, kind="stable")[:_MOST_TRACES])
    notes = ["Each colour is a chain. They should overlap in one level band, without drift."]
    if len(shown) < len(labels):
        notes.append(f"These are the {len(shown)} of {len(labels)} parameters with the least ESS.")
    if values.shape[2] > posterior_figures.MOST_TRACE_DRAWS:
        notes.append("Evenly spaced draws are shown.")
    return Part(notes, [posterior_figures.trace(labels[i], values[i]) for i in shown])


def group_effects(model: Model, draws: xr.Dataset, rng: np.random.Generator) -> Part:
    notes = ["How far each group lies from the population, on the scale of its SD above."]
    pictures: list[Picture] = []
    stored = [effect for effect in model.effect_variables if effect.variable in draws]
    if dropped := [e.group for e in model.effect_variables if e.variable not in draws]:
        names = ", ".join(dict.fromkeys(dropped))
        notes = [f"Left out: the effects of {names} were not stored with this fit."]
    for effect in stored:
        levels = choose(len(effect.levels), _MOST_EFFECT_LEVELS, rng)
        summary = summarise_effects(effect, draws, levels, 0.95)
        labels = [canvas.level_text(effect.levels[level]) for level in levels]
        pictures += [
            posterior_figures.caterpillar(
                effect.group, term, labels, summary[:, column], len(effect.levels)
            )
            for column, term in enumerate(effect.terms[: _MOST_EFFECT_FIGURES - len(pictures)])
        ]
    if len(pictures) < (total := sum(len(effect.terms) for effect in stored)):
        notes.append(f"The first {len(pictures)} of {total} terms are shown.")
    return Part(notes, pictures)


def sensitivity(model: Model, draws: xr.Dataset) -> Part:
    try:
        small = len(model.observed().values) <= MOST_ROWS
        table = power_scaling(model, draws, False, small and not obstacle_to_checks(model, draws))
    except InputError as error:
        return Part([f"Left out. {error}"], [])
    flagged = table[table["diagnosis"] != ""].sort_values("prior", ascending=False)
    method = (
        "The prior, and then the likelihood, is raised to a power just above and below 1. A "
        f"posterior counts as sensitive if it moves by more than {THRESHOLD}, on ArviZ's scale."
    )
    finding = f"No parameter is sensitive to the prior: the most is {table['prior'].max():.3f}."
    if len(flagged):
        finding = (
            f"The prior matters for {len(flagged)} of {len(table)} parameters, as is usual for "
            "the SD of few groups. Before relying on these, fit again with another prior."
        )
    rows = tuple(
        [str(label), *("-" if np.isnan(x) else f"{x:.3f}" for x in (prior, likelihood)), diagnosis]
        for label, prior, likelihood, diagnosis in flagged.itertuples()
    )
    return Part([finding, method], [], rows)


def obstacle_to_checks(model: Model, draws: xr.Dataset) -> str | None:
    """Explain why the model cannot be checked against its data, if it cannot."""
    if count_draws(draws) < discrepancies.LEAST_DRAWS:
        return (
            f"Predictive checks and leave-one-out need {discrepancies.LEAST_DRAWS} stored draws, "
            f"and this fit has {count_draws(draws)}. Fit again with more draws, or less thinning."
        )
    try:
        fitted_rows(model, draws).mean(np.arange(1))
    except InputError as error:
        return f"Predictive checks and leave-one-out are left out. {error}"
    return None


def data_checks(
    model: Model, draws: xr.Dataset, rng: np.random.Generator, progress: bool
) -> DataChecks:
    observed = model.observed()
    n_rows = len(observed.values)
    rows = choose(n_rows, MOST_ROWS, rng)
    scope = f"all {n_rows:,} rows"
    if len(rows) < n_rows:
        scope = f"a random {len(rows):,} of the {n_rows:,} rows"

    simulator = Simulator(model, draws, rng)
    replicates = simulator.replicate(rows, progress)
    checks = discrepancies.run_checks(observed.kind, replicates)
    pictures = predictive_figures.response_pictures(observed, replicates)
    notes = [
        (
            f"The model simulated {scope} {len(replicates.simulated):,} times, each time from a "
            "different posterior draw, for the same groups."
        )
    ]
    if observed.events is not None:
        notes = [
            (
                f"Under each of {len(replicates.simulated):,} posterior draws, the residuals of "
                f"{scope} are compared with those that the model would produce. A censored row's "
                "residual is drawn from beyond its time, so heavy censoring weakens these checks."
            )
        ]
    del replicates
    # The mean of censored times cannot be set beside that of simulated ones.
    factors = observed.groups if observed.events is None else {}
    for name, factor in list(factors.items())[:_MOST_FACTORS]:
        means = simulator.group_means(factor, _MOST_CHECKED_LEVELS)
        pictures.append(predictive_figures.by_group(observed, name, means))
    if len(factors) > _MOST_FACTORS:
        notes.append(f"The first {_MOST_FACTORS} grouping factors are shown.")
    del simulator

    left_out = check_rows(model, draws, rows, rng, progress)
    return DataChecks(checks, Part(notes, pictures), _loo(left_out, observed, scope, rng))


def _loo(checks: RowChecks, observed: Observed, scope: str, rng: np.random.Generator) -> Part:
    elpd, error = importance.total_with_error(checks.elpd)
    unreliable = int(np.sum(checks.pareto_k > checks.pareto_limit))
    cause = "dominate a small group" if observed.groups else "have unusual covariates"
    notes = [
        (
            f"Over {scope}, each predicted from the others, the expected log predictive density "
            f"(elpd) is {elpd:,.1f} with standard error {error:,.1f}. The effective number of "
            f"parameters in those rows is {checks.effective_parameters.sum():,.1f}."
        ),
        f"Pareto k exceeds {checks.pareto_limit:.2f} in {unreliable:,} of the rows, so these "
        f"results may be too optimistic. Such rows are outliers, or {cause}."
        if unreliable
        else f"No row has Pareto k above {checks.pareto_limit:.2f}, so these results are reliable.",
    ]
    influential = np.argsort(-checks.pareto_k, kind="stable")[:_INFLUENTIAL_ROWS]
    table = tuple(
        [
            canvas.level_text(checks.labels[i]),
            _response_text(observed, int(checks.rows[i])),
            *(f"{values[i]:.2f}" for values in (checks.pareto_k, checks.pit, checks.elpd)),
        ]
        for i in influential
    )
    pictures = [posterior_figures.loo_pit(checks, rng), posterior_figures.influence(checks)]
    return Part(notes, pictures, table)


def _response_text(observed: Observed, row: int) -> str:
    value = observed.values[row]
    if len(observed.categories):
        return observed.categories[list(observed.scores).index(value)]
    if observed.events is not None:
        return f"{value:.6g}" + ("" if observed.events[row] else " (censored)")
    if observed.trials is not None:
        return f"{value:,.0f} of {observed.trials[row]:,.0f}"
    return f"{value:.6g}" if observed.kind == "continuous" else f"{value:,.0f}"
