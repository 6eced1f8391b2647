"""Cross-validation: fit without each fold, and predict it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from inspect import signature
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from sklearn import model_selection

from bayesmix.arguments import check_probability, recorded_seed, require_count
from bayesmix.arrays import Floats, Integers, Seed
from bayesmix.checks.parts import without_rows
from bayesmix.checks.replicates import spaced_draws
from bayesmix.checks.same_rows import incomparable
from bayesmix.checks.validation import CrossValidation, survival_column
from bayesmix.data.table.columns import as_numbers
from bayesmix.data.table.factors import as_factor
from bayesmix.data.table.frames import as_column, listing, suggestion
from bayesmix.errors import InputError, warn
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.protocol import Model, Observed, as_model
from bayesmix.running.tasks import run_tasks

_MOST_CURVE_DRAWS = 500
Folds = list[tuple[Integers, Integers]]


def cross_validate(
    model: Any,
    cv: Any = 5,
    groups: Any = None,
    *,
    method: str | None = None,
    select: Callable[[Any], Any] | None = None,
    threshold: float = 0.5,
    times: Any = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> CrossValidation:
    """Fit a model without each fold, and score its predictions of that fold.

    Default priors, transforms and pilot runs are learnt again within each fold.

    Parameters
    ----------
    model : a model, or a fit of one
        Its rows are dealt into the folds.
    cv : int, scikit-learn splitter, or list of (train, test) positions
        A number makes that many shuffled folds: of whole `groups` if given, and otherwise of
        rows, stratified by any binary or ordinal response or event.
    groups : str or array, optional
        A grouping factor or column of the model, or one label for each row.
    method : str, optional
        A method of `estimate`, in place of the posterior. It gives a new group effects of zero.
    select : callable, optional
        From a fold's training model to the model to fit instead, with the same response.
    threshold : float
        The probability from which an event is predicted.
    times : list of float, optional
        For survival, when to score. By default, the quartiles of the event times.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    n_jobs : int, optional
        As in joblib, whose active backend runs the folds. Results do not depend on either.
    **options
        For `fit`, such as `draws`; or for `estimate`.
    """
    model, seed = as_model(model), recorded_seed(seed)
    check_probability(threshold, "threshold")
    if method is not None and not hasattr(model, "estimate"):
        raise InputError(f"{type(model).__name__} has no classical method. Leave method out.")
    observed = model.observed()
    folds = split_rows(cv, observed, group_codes(model, observed, groups), seed)
    plan = _Plan(model, method, select, _times(observed, times), options, seed)
    if np.any(observed.entry):
        warn("With delayed entry no Brier score is given, since its weights would be wrong.")
    if observed.bounds is not None:
        warn("With such censoring, only the log score is given: the others need the values.")
    tasks = {number: partial(plan.run, number, *fold) for number, fold in enumerate(folds)}
    outcomes = run_tasks(tasks, "folds", n_jobs, progress)
    table = pd.concat([rows for rows, _ in outcomes.results.values()]).sort_values(
        "position", kind="stable"
    )
    formulas = {number: formula for number, (_, formula) in outcomes.results.items()}
    return CrossValidation(
        table, formulas, outcomes.failures, outcomes.warnings, plan.times, observed, threshold
    )


@dataclass(frozen=True, eq=False)
class _Plan:
    model: Model
    method: str | None
    select: Callable[[Any], Any] | None
    times: Floats
    options: Mapping[str, Any]
    seed: int

    def run(self, fold: int, train: Integers, test: Integers) -> tuple[pd.DataFrame, str]:
        rng, data = np.random.default_rng([self.seed, fold]), self.model.fitted_data
        training: Any = without_rows(self.model, train)
        if self.select is not None:
            before, training = training, as_model(self.select(training))
            if difference := incomparable(before, training):
                raise InputError(
                    "select must return a model of the same response, in the same rows, but "
                    f"{difference}."
                )
        run = training.fit if self.method is None else partial(training.estimate, self.method)
        offered = {"seed": rng, "progress": False}
        accepted = {
            key: value for key, value in offered.items() if key in signature(run).parameters
        }
        draws = run(**self.options, **accepted).prediction_draws
        if len(self.times):
            draws = spaced_draws(draws, 1, _MOST_CURVE_DRAWS)
        predictive, n_draws = (
            training.predictive(draws, data.iloc[test], "include", rng),
            count_draws(draws),
        )
        observed, seed = training.observed(), [self.seed, fold, 1]
        chances = [
            training.focused(category=k).predictive(
                draws, data.iloc[test], "include", np.random.default_rng(seed)
            )
            for k in range(len(observed.categories) * (observed.kind == "categorical"))
        ]
        values = np.empty((len(test), 2 + len(self.times)))
        for at in blocks(len(test), n_draws * max(1, len(self.times))):
            means = [each.expected(at).mean(axis=0) for each in chances or [predictive]]
            values[at, 0] = np.argmax(means, axis=0) if chances else means[0]
            values[at, 1] = logsumexp(predictive.score(at, self.model, test[at]), axis=0) - np.log(
                n_draws
            )
            if len(self.times):
                values[at, 2:] = predictive.survival(at, self.times).mean(axis=0)
        names = ["predicted", "log_score", *map(survival_column, self.times)]
        known = {"fold": fold, "position": test, "observed": self.model.observed().values[test]}
        table = pd.DataFrame(known | dict(zip(names, values.T, strict=True)), data.index[test])
        return table, training.describe().formula


def group_codes(model: Model, observed: Observed, groups: Any) -> Integers | None:
    """Each fitted row's group, as a number."""
    data = model.fitted_data
    if groups is None:
        return None
    if isinstance(groups, str):
        if groups in observed.groups:
            return np.asarray(observed.groups[groups].codes)
        if groups not in data:
            names = list(map(str, data.columns))
            hint = suggestion(groups, names) or f" It uses {listing(names, 20)}."
            raise InputError(
                f"The model has no column {groups!r}.{hint} Or pass the labels themselves."
            )
        groups = data[groups]
    if isinstance(groups, pd.Series) and not groups.index.equals(data.index):
        if not (groups.index.is_unique and data.index.isin(groups.index).all()):
            raise InputError("groups must have the data's index, or be a plain array of labels.")
        groups = groups.loc[data.index]
    if np.ndim(groups) != 1 or len(groups) != len(data) or as_column(groups, "groups").hasnans:
        raise InputError(f"groups needs a label for each of the {len(data):,} fitted rows.")
    # Sorted whatever their type, so that a seed deals the same folds.
    return as_factor(as_column(groups, "groups").astype(object)).codes


def split_rows(cv: Any, observed: Observed, groups: Integers | None, seed: int) -> Folds:
    n_rows, rng = len(observed.values), np.random.default_rng(seed)
    target = observed.values if observed.events is None else observed.events
    if isinstance(cv, Integral):
        require_count("cv", cv, 2)
        folds = _shuffled(int(cv), observed, target, groups, rng)
    else:
        if groups is not None and not any(word in type(cv).__name__ for word in ("Group", "list")):
            warn(f"{type(cv).__name__} may not keep groups whole. GroupKFold does.")
        try:
            pairs = model_selection.check_cv(cv).split(np.zeros((n_rows, 1)), target, groups)
            folds = [(np.arange(n_rows)[train], np.arange(n_rows)[test]) for train, test in pairs]
        except (ValueError, TypeError, IndexError) as error:
            raise InputError(f"cv cannot split these {n_rows:,} rows: {error}") from error
    if not folds or any(not len(test) or np.isin(test, train).any() for train, test in folds):
        raise InputError("cv must give folds with some test rows, none of which is a training row.")
    return folds


def _shuffled(
    count: int,
    observed: Observed,
    target: Floats,
    groups: Integers | None,
    rng: np.random.Generator,
) -> Folds:
    """Deal rows, sorted by stratum, or whole groups, into folds in turn."""
    units = np.arange(len(target)) if groups is None else np.unique(groups, return_inverse=True)[1]
    order = rng.permutation(units.max() + 1)
    if count > len(order):
        what = "rows" if groups is None else "groups"
        raise InputError(f"There cannot be {count} folds of {len(order)} {what}.")
    if groups is None and observed.kind in ("binary", "ordinal", "categorical", "survival"):
        order = order[np.argsort(target[order], kind="stable")]
    fold = (np.argsort(order) % count)[units]
    return [
        (np.flatnonzero(fold != number), np.flatnonzero(fold == number)) for number in range(count)
    ]


def _times(observed: Observed, times: Any) -> Floats:
    if observed.events is None:
        if times is not None:
            raise InputError("times applies only to a survival response.")
        return np.empty(0)
    if times is None:
        quartiles = np.quantile(observed.values[observed.events == 1], [0.25, 0.5, 0.75])
        return np.unique([float(f"{time:.3g}") for time in quartiles])
    given = np.atleast_1d(np.asarray(times))
    if given.ndim == 1 and (column := as_column(given, "times")).dtype.kind in "iufm":
        given = as_numbers(column)
    if (
        given.dtype.kind not in "iuf"
        or not given.size
        or not ((given > 0) & (given < observed.values.max())).all()
    ):
        raise InputError(
            f"times must lie within follow-up, which ends at {observed.values.max():g}."
        )
    return np.unique(given.astype(float))
