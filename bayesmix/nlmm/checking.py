"""All that is tried on a nonlinear mixed model: trends in its residuals and subject effects."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.directed import covariates as columns
from bayesmix.checks.directed import dependence, means
from bayesmix.checks.directed.covariates import Covariate, Group
from bayesmix.checks.directed.outliers import outlier
from bayesmix.checks.directed.repairs import Repairs, is_level
from bayesmix.checks.directed.scores import (
    Pivots,
    chances,
    count_scored_draws,
    count_simulations,
    normal_shift,
    quantile_residuals,
)
from bayesmix.checks.directed.shapes import Shapes
from bayesmix.checks.directed.trials import Repair, Search, Trial
from bayesmix.checks.replicates import choose, spaced_draws
from bayesmix.data.formula.parser import parse
from bayesmix.data.formula.syntax import Name, column_names
from bayesmix.nlmm.covariates import covariate_formulas
from bayesmix.nlmm.structure import Structure
from bayesmix.posterior.draws import count_draws, flat_draws
from bayesmix.posterior.prediction import fitted_rows
from bayesmix.posterior.protocol import Model

_MOST_SUBJECTS = 5000
_WRONG_SHAPE = " The curve's shape may be wrong, as when it lacks a compartment or a delay."


def directed_checks(
    model: Any, draws: xr.Dataset, further: pd.DataFrame, rng: np.random.Generator
) -> Search:
    structure: Structure = model._structure
    stated, codes = model.specification(), structure.codes
    rows = columns.checked_rows(len(codes), [codes], rng)
    response = set(structure.design.parsed.columns()) - {stated["group"]}
    known = model.fitted_data.drop(columns=[*response, stated["group"]], errors="ignore")
    known = columns.complete_columns(known.drop(columns=[stated["below"]], errors="ignore"))
    trials = [
        *_of_rows(model, draws, known, further, rows, rng),
        *_of_subjects(structure, stated, draws, pd.concat([known, further], axis=1), rng),
    ]
    return Search(trials, len(rows), len(codes))


def _changes_within(x: Covariate, group: Group) -> bool:
    return bool((x.columns - group.means(x.columns)[group.codes]).std() > 1e-6)


def _of_rows(
    model: Model,
    draws: xr.Dataset,
    known: pd.DataFrame,
    further: pd.DataFrame,
    rows: Integers,
    rng: np.random.Generator,
) -> Iterator[Trial]:
    observed, stated = model.observed(), model.specification()
    (name, factor), *_ = observed.groups.items()
    group = Group(name, (Name(name),), columns.renumbered(np.asarray(factor.codes)[rows]))
    few = spaced_draws(draws, 1, count_scored_draws(len(rows)) // 2)
    predictive = fitted_rows(model, few)
    below, up_to = chances(predictive, rows, count_draws(few))
    shifts, information = normal_shift(below, up_to)
    # Any draw's scores, with signs at random, are those of a model that is right.
    picked = rng.integers(shifts.shape[1], size=count_simulations(len(rows)))
    null = shifts[:, picked] * rng.choice([-1.0, 1.0], (len(rows), len(picked)))
    scores = Pivots.of(shifts, information.mean(axis=1), null, "in SDs", exact=True)
    own, others = (
        [x for x in columns.table_covariates(table, rows) if _changes_within(x, group)]
        for table in (known, further)
    )
    for trial in means.curves(scores, own, Repairs()):
        yield replace(trial, finding=trial.finding + _WRONG_SHAPE)
    yield from means.omitted(scores, others, Repairs())
    if observed.kind != "survival":
        times = [x for x in own if stated["time"] in (None, x.name)]
        yield from dependence.serial(scores, times, [group], Repairs(), _WRONG_SHAPE, signed=False)
    if observed.kind != "continuous":
        return
    shapes = Shapes(quantile_residuals(below, up_to, rng), rng)
    yield from shapes.tails({"weight": (Repair(), None)})
    yield from shapes.spread_by_prediction(
        predictive.expected(rows).T, partial(_other_error, stated)
    )


def _other_error(stated: Mapping[str, Any], rising: bool) -> Repair:
    """A combined error lies between the constant and the proportional ones."""
    if not isinstance(stated["error"], str) or stated["error"] == "combined":
        return Repair()
    if rising != (stated["error"] == "constant"):
        return Repair()
    return Repair(stated["formula"], stated["family"] or "", {"error": "combined"})


def _with_covariate(
    structure: Structure, stated: Mapping[str, Any], name: str, term: str
) -> Repair:
    if name not in stated["parameters"] or not term:
        return Repair()
    old = covariate_formulas(structure.declared, list(structure.design.data.columns)).get(name, "")
    own = stated["parameters"][name] | {"covariates": f"{old[2:]} + {term}" if old else term}
    changed = {"parameters": stated["parameters"] | {name: own}}
    return Repair(stated["formula"], stated["family"] or "", changed)


def _of_subjects(
    structure: Structure,
    stated: Mapping[str, Any],
    draws: xr.Dataset,
    table: pd.DataFrame,
    rng: np.random.Generator,
) -> Iterator[Trial]:
    term, draws = structure.term, spaced_draws(draws, 1)
    population, first = (
        structure.population(draws),
        np.unique(structure.codes, return_index=True)[1],
    )
    subjects = choose(len(first), _MOST_SUBJECTS, rng)
    steady = table.loc[
        :, [own.groupby(structure.codes).nunique().max() == 1 for _, own in table.items()]
    ]
    candidates = list(columns.table_covariates(steady, first[subjects]))
    precision = np.linalg.inv(population.root @ population.root.swapaxes(1, 2))
    pulls = flat_draws(draws, term.variable)[:, subjects] @ precision
    formulas = covariate_formulas(structure.declared, list(structure.design.data.columns))
    for k, name in enumerate(term.terms):
        repair = partial(_with_covariate, structure, stated, name)
        base: Floats = structure.covariates.by_subject[:, structure.owner == k]
        weight = np.full(len(subjects), precision[:, k, k].mean())
        null = rng.normal(0, weight[0] ** 0.5, (len(subjects), count_simulations(len(subjects))))
        scores = Pivots.of(pulls[..., k].T, weight, null, name, base[subjects], exact=True)
        used = column_names(parse(formulas[name])[1]) if name in formulas else []
        unused = [x for x in candidates if x.name not in used]
        texts = {x.name: x.text for x in unused}
        for trial in means.omitted(scores, unused, Repairs()):
            finding = f"The subjects' {name} follows {trial.variable}, which the model leaves out."
            variable, mended = f"{name}:{trial.variable}", repair(texts[trial.variable])
            yield replace(trial, variable=variable, finding=finding, repair=mended)

        def describe(number: int, name: str = name, repair: Any = repair) -> tuple[str, Repair]:
            test = is_level(Name(term.group), term.levels[number])
            return f"{name} of {term.group} = {term.level_labels[number]}", repair(
                test and f"I({test})"
            )

        yield from outlier(
            draws, term.variable, population.sd[:, k], k, term.group, describe, base.shape[1], rng
        )
