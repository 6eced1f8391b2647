"""Likelihood-ratio tests that a variance is zero, which is the edge of its range."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesmix.arguments import check_probability
from bayesmix.data.design.grouping import grouping_identity
from bayesmix.data.formula.reading import term_label
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import ConvergenceWarning, InputError, collecting_warnings, warn
from bayesmix.glmm.model import GLMM
from bayesmix.running.tasks import run_tasks
from bayesmix.workflow.variants import (
    Names,
    as_glmm,
    as_names,
    design_of,
    find_factors,
    formula_of,
    made_random,
    separated_terms,
    variant,
)

_COLUMNS = ["sd", "statistic", "df", "p_value", "note"]
# What the optimisers can tell from zero, and the most by which they may miss a maximum.
_NIL = 1e-6
_SHORTFALL = 2e-3
_SEPARATION = "separation"
_FAILED = "not converged"


@dataclass(frozen=True, eq=False)
class _Hypothesis:
    """`null` is `model` without the effect whose SD has this label."""

    label: str
    model: GLMM
    null: GLMM
    df: int
    """The parameters lost: the SD, and its correlations."""


@dataclass(frozen=True)
class _Maximum:
    log_likelihood: float
    estimates: Mapping[Any, float]
    note: str


def variance_tests(
    model: Any,
    labels: Names | None = None,
    *,
    method: str = "laplace",
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Test each group SD against zero, by fitting the model again without that effect.

    Parameters
    ----------
    model : GLMM, or a fit of one
        The full model.
    labels : list of str, optional
        Such as "sd(Intercept|herd)". By default all, but for intercepts with correlated slopes.
    method : {"laplace", "agh"}
        For a Gaussian response, "laplace" is the exact maximum likelihood.
    n_jobs : int, optional
        As in joblib.

    Returns
    -------
    DataFrame
        By label: `sd statistic df p_value note`. The statistic is twice the gain in log-likelihood,
        and is referred to an equal mixture of chi-squared on `df - 1` and `df` degrees of freedom.
    """
    model = as_glmm(model)
    places, usual = {}, []
    for position, group in enumerate(design_of(model).groups):
        for effect in group.terms:
            places[label := f"sd({effect}|{group.group})"] = position, effect
            if not (group.correlated and effect == "Intercept"):
                usual.append(label)
    wanted = usual if labels is None else as_names(labels, "labels")
    if not (places and wanted):
        raise InputError("There is no variance to test. It takes a group term, such as (1 | g).")
    for label in wanted:
        if label not in places:
            hint = suggestion(label, places) or f" Its SDs are {listing(list(places))}."
            raise InputError(f"The model has no SD {label!r}.{hint}")
    hypotheses = {label: _hypothesis(model, label, *places[label]) for label in wanted}
    return _run(hypotheses, method, n_jobs, progress).rename_axis("parameter")


def factor_tests(
    model: Any,
    factors: Names | None = None,
    *,
    level: float = 0.05,
    method: str = "laplace",
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Make each fixed factor random in turn, and test its SD against the model that omits it.

    This asks whether the factor matters, and not whether it is better random than fixed.

    Parameters
    ----------
    model : GLMM, or a fit of one
        The full model.
    factors : list of str, optional
        By default, every fixed factor that is in no interaction or grouping factor.
    level : float
        A factor is `kept` if its p-value is smaller.
    method, n_jobs
        As in `variance_tests`.

    Returns
    -------
    DataFrame
        By factor: `levels sd statistic p_value kept note`.
    """
    model = as_glmm(model)
    check_probability(level, "level")
    formula, hypotheses, levels = formula_of(model), {}, []
    for factor in find_factors(model, factors):
        mixed = variant(model, made_random(formula, [factor]), priors=False)
        group = design_of(mixed).groups[position := len(formula.bars)]
        label = f"sd(Intercept|{group.group})"
        hypotheses[term_label(factor)] = _hypothesis(mixed, label, position, "Intercept")
        levels.append(len(group.levels))
    table = _run(hypotheses, method, n_jobs, progress).rename_axis("factor")
    table = table.assign(levels=levels, kept=table["p_value"] < level)
    return table[["levels", "sd", "statistic", "p_value", "kept", "note"]]


def _hypothesis(model: GLMM, label: str, position: int, effect: str) -> _Hypothesis:
    formula, group = formula_of(model), design_of(model).groups[position]
    if problem := _obstacle(model, position, effect):
        raise InputError(f"{label} cannot be tested: {problem}.")
    bars, loadings = list(formula.bars), dict(design_of(model).loadings)
    if position < len(bars):
        rest = tuple(term for term in bars[position].terms if term_label(term) != effect)
        bars[position] = replace(bars[position], terms=rest)
    else:
        del loadings[group.group]
    smaller = replace(formula, bars=tuple(bar for bar in bars if bar.terms))
    null = variant(model, smaller, priors=False, Z=loadings)
    if {*null.parameters.get("sd", ())} != {*model.parameters["sd"]} - {label}:
        raise InputError(
            f"{label} cannot be tested: it shares a factor or curve with other effects, and "
            "several variances together have no simple mixture. Name other labels, give each "
            "effect a numeric column, or compare the models by cross_validate."
        )
    return _Hypothesis(label, model, null, len(group.terms) if group.correlated else 1)


def _obstacle(model: GLMM, position: int, effect: str) -> str | None:
    formula, design, stated = formula_of(model), design_of(model), model.specification()
    group = design.groups[position]
    if group.group in stated["scale"]:
        return "its scale= model has no meaning at zero. Test the model without scale="
    if position >= len(formula.bars) or effect != "Intercept":
        return None
    identity = grouping_identity(formula.bars[position].group)
    if any(
        grouping_identity(term) == identity
        and len(design.fixed_terms[term_label(term)]) >= len(group.levels) - 1
        for term in formula.fixed
    ):
        return f"{group.group} is also a fixed term, which leaves it nothing to explain"
    own_noise = model.observed().kind in ("binary", "ordinal") or (
        stated["family"] == "gaussian" and "sigma" in model.parameters and not stated["weights"]
    )
    unrelated = group.group not in stated["covariance"]
    if own_noise and unrelated and len(group.levels) == len(design.kept):
        return "each level has one row, so its effects cannot be told from the response's own noise"
    return None


def _maximise(model: GLMM, method: str) -> _Maximum:
    # Without group effects there is nothing to integrate, and every method is the exact one.
    with collecting_warnings():
        estimate = model.estimate(method if design_of(model).groups else None)
    assert estimate.log_likelihood is not None
    note = "" if estimate.converged else _SEPARATION if separated_terms(model) else _FAILED
    return _Maximum(estimate.log_likelihood, estimate.summary()["estimate"].to_dict(), note)


def _run(
    hypotheses: Mapping[str, _Hypothesis], method: str, n_jobs: int | None, progress: bool
) -> pd.DataFrame:
    if method not in ("laplace", "agh"):
        raise InputError(f"The test needs a likelihood: method 'laplace' or 'agh', not {method!r}.")
    if not hypotheses:
        return pd.DataFrame(columns=_COLUMNS)
    names: dict[GLMM, str] = {}
    for name, each in hypotheses.items():
        names.setdefault(each.model, f"with {name}")
        names[each.null] = f"without {name}"
    tasks: dict[str, Callable[[], _Maximum]] = {
        name: partial(_maximise, model, method) for model, name in names.items()
    }
    outcomes = run_tasks(tasks, "fits", n_jobs, progress)
    if outcomes.failures:
        name, error = next(iter(outcomes.failures.items()))
        raise InputError(f"The fit {name} failed. {error}")
    found = {model: outcomes.results[name] for model, name in names.items()}
    rows = [_row(each, found[each.model], found[each.null]) for each in hypotheses.values()]
    table = pd.DataFrame(rows, list(hypotheses), _COLUMNS)
    _announce(table.index[table["note"] == _SEPARATION], table.index[table["note"] == _FAILED])
    return table


def _row(hypothesis: _Hypothesis, full: _Maximum, null: _Maximum) -> list[Any]:
    statistic, df = 2 * (full.log_likelihood - null.log_likelihood), hypothesis.df
    sd = full.estimates[hypothesis.label]
    if _FAILED in (full.note, null.note) or not statistic > -_SHORTFALL:
        return [sd, np.nan, df, np.nan, _FAILED]
    if statistic < _NIL:
        return [sd, 0.0, df, 1.0, full.note]
    # Self and Liang (1987); with correlations, Stram and Lee (1994). Chi-squared on 0 is zero.
    tails = [stats.chi2.sf(statistic, count) if count else 0.0 for count in (df - 1, df)]
    return [sd, statistic, df, float(np.mean(tails)), full.note]


def _announce(separated: Iterable[str], failed: Iterable[str]) -> None:
    if names := list(separated):
        warn(
            f"The fixed terms have separation in the tests of {listing(names)}. The rows that they "
            "predict perfectly give no evidence, so those tests rest on the other rows."
        )
    if names := list(failed):
        warn(
            f"A fit did not reach its maximum, so there is no test of {listing(names)}. Try a "
            "simpler model, or look at the posterior from fit().",
            ConvergenceWarning,
        )
