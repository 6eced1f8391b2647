"""Every subset of some factors as random, compared on the same folds."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arguments import check_probability, recorded_seed
from bayesmix.arrays import Integers, Seed
from bayesmix.checks.folds import Folds, cross_validate, group_codes, split_rows
from bayesmix.checks.validation import CrossValidation
from bayesmix.data.formula.reading import term_label
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError, warn
from bayesmix.glmm.model import GLMM
from bayesmix.posterior.protocol import Observed
from bayesmix.running.tasks import run_tasks
from bayesmix.workflow import paired
from bayesmix.workflow.display import Tabled
from bayesmix.workflow.variants import (
    Names,
    as_glmm,
    find_factors,
    formula_of,
    made_random,
    variant,
)

_MOST_FACTORS = 6
_NONE = "(none)"


@dataclass(frozen=True, eq=False, repr=False)
class RandomComparison(Tabled):
    """Models named by their random factors: "(none)", "a", "a + b". Made by `compare_random`."""

    fits: Mapping[str, Any]
    """Each model's `Estimate`, or with `method=None` its `Fit`, in all rows."""
    validations: Mapping[str, CrossValidation]
    warnings: Mapping[str, list[str]]
    """Of each model that gave any, in all rows or in a fold."""
    _observed: Observed
    _folds: list[int]
    """Those that every model could predict."""
    _units: Integers
    """Of each fitted row: its group, or else its position."""
    _threshold: float

    @cached_property
    def table(self) -> pd.DataFrame:  # type: ignore[override]
        """Best first: `log_score`, its `difference` from the best, that one's `se`, and more."""
        values = {
            name: {score: value for score, (value, _) in own.items()}
            for name, own in self._scores.items()
        }
        table = pd.DataFrame.from_dict(values, orient="index").rename_axis("random")
        table = table.sort_values("log_score", ascending=False, kind="stable")
        gaps = self.differences(table.index[0])
        table.insert(1, "difference", gaps["log_score"])
        table.insert(2, "se", gaps["log_score_se"])
        return table.assign(warned=table.index.isin(self.warnings))

    def differences(self, reference: str = _NONE) -> pd.DataFrame:
        """Tabulate each model's scores less those of `reference`, with paired standard errors."""
        if reference not in self.fits:
            raise InputError(f"reference must be one of {listing(list(self.fits), 64)}.")
        units = self._units[self._rows(reference)["position"].to_numpy()]
        rows: dict[str, dict[str, float]] = {name: {} for name in self.fits}
        for name, row in rows.items():
            for score, other in self._scores[reference].items():
                own = self._scores[name][score]
                row[score], row[f"{score}_se"] = paired.difference(own, other, units)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("random")

    @cached_property
    def _scores(self) -> dict[str, dict[str, paired.Score]]:
        return {
            name: paired.scores(self._rows(name), self._observed, self._threshold)
            for name in self.fits
        }

    def _rows(self, name: str) -> pd.DataFrame:
        rows = self.validations[name].predictions
        return rows[rows["fold"].isin(self._folds)].sort_values(["position", "fold"])

    def _heading(self) -> str:
        rows = len(self._rows(next(iter(self.fits))))
        return f"{len(self.fits)} models, on the same {rows:,} rows in {len(self._folds)} folds"


def compare_random(
    model: Any,
    factors: Names,
    cv: Any = 8,
    groups: Any = None,
    *,
    method: str | None = "laplace",
    threshold: float = 0.5,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> RandomComparison:
    """Fit and cross-validate the model with each subset of `factors` random, and the rest fixed.

    Parameters
    ----------
    model : GLMM, or a fit of one
        The model in which `factors` are all fixed.
    factors : list of str
        Up to six of its fixed factors.
    cv, groups, threshold, seed, n_jobs, **options
        As in `bayesmix.cross_validate`. With `groups`, the standard errors allow for them too.
    method : str or None
        A method of `estimate`, or None for the posterior.
    """
    model, seed = as_glmm(model), recorded_seed(seed)
    check_probability(threshold, "threshold")
    terms, formula, observed = find_factors(model, factors), formula_of(model), model.observed()
    if len(terms) > _MOST_FACTORS:
        raise InputError(
            f"{len(terms)} factors make {2 ** len(terms):,} models. Name at most {_MOST_FACTORS}."
        )
    labels = group_codes(model, observed, groups)
    # Split once: a shuffling splitter without a seed would give each model other folds.
    folds = split_rows(cv, observed, labels, seed)
    assess = partial(_assess, folds, method, threshold, seed, options)
    tasks = {
        " + ".join(map(term_label, subset)) or _NONE: partial(
            assess, variant(model, made_random(formula, subset))
        )
        for size in range(len(terms) + 1)
        for subset in combinations(terms, size)
    }
    outcomes = run_tasks(tasks, "models", n_jobs, progress)
    fits = {name: fit for name, (fit, _) in outcomes.results.items()}
    validations = {name: validation for name, (_, validation) in outcomes.results.items()}
    shared = _shared_folds(validations, len(folds))
    units = np.arange(len(observed.values)) if labels is None else labels
    return RandomComparison(
        fits, validations, outcomes.warnings, observed, shared, units, threshold
    )


def _assess(
    folds: Folds,
    method: str | None,
    threshold: float,
    seed: int,
    options: Mapping[str, Any],
    model: GLMM,
) -> tuple[Any, CrossValidation]:
    if method in ("agh", "laplace6") and not model.effect_variables:
        method = "laplace"
    if method is None:
        fit: Any = model.fit(seed=seed, progress=False, **options)
    else:
        fit = model.estimate(method, seed=seed, **options)
    settings = {"method": method, "threshold": threshold, "seed": seed, **options}
    return fit, cross_validate(model, folds, n_jobs=1, progress=False, **settings)


def _shared_folds(validations: Mapping[str, CrossValidation], count: int) -> list[int]:
    lost = {
        fold: f"{name}: {error}"
        for name, validation in validations.items()
        for fold, error in validation.failures.items()
    }
    if lost:
        example = f"One failure, with the random factors {next(iter(lost.values()))}"
        if len(lost) == count:
            raise InputError(f"No fold could be predicted by every model. {example}")
        warn(f"{len(lost)} of {count} folds are left out of every model's scores. {example}")
    return [fold for fold in range(count) if fold not in lost]
