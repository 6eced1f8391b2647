"""SDs by stratum, and the share of variance that lies between groups."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import check_probability, generator
from bayesmix.arrays import Floats, Integers
from bayesmix.checks.replicates import choose_cases, spaced_draws
from bayesmix.data.design.building import Design
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError
from bayesmix.mixed.prediction import Predictions
from bayesmix.mixed.predictors import Predictor
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import INTERVAL_COLUMNS, flat_draws, summarise
from bayesmix.posterior.protocol import Observed

_MOST_STRATA = 200
_MOST_ROWS = 2000


def strata_of(designs: list[Design]) -> tuple[Integers, list[str]]:
    """A row for each combination of the designs' columns; an even sample, if they are many."""
    frame = pd.concat([design.kept.reset_index(drop=True) for design in designs], axis=1)
    frame = frame.loc[:, ~frame.columns.duplicated()]
    if frame.columns.empty:
        return np.zeros(1, int), ["all"]
    distinct = frame.drop_duplicates().sort_values(list(frame.columns))
    distinct = distinct.iloc[:: -(-len(distinct) // _MOST_STRATA)]
    labels = [
        ", ".join(f"{name} {value}" for name, value in zip(frame.columns, row, strict=True))
        for row in distinct.itertuples(index=False)
    ]
    return distinct.index.to_numpy(), labels


def _table(parts: Iterator[tuple[str, list[str], Floats]], prob: float) -> pd.DataFrame:
    check_probability(prob)
    tables = {}
    for label, strata, values in parts:
        table = pd.DataFrame(summarise(values, prob), strata, INTERVAL_COLUMNS)
        tables[label] = table.assign(median=np.median(values, axis=0))
    result = pd.concat(tables, names=["parameter", "stratum"])
    result.attrs["prob"] = prob
    return result


def modelled_sds(parts: Parts) -> list[Predictor]:
    """The predictors of the residual SD and of group SDs."""
    return [
        each for each in parts.predictors[1:] if each.title == "sigma" or each not in parts.by_row
    ]


def scale_table(parts: Parts, draws: xr.Dataset, prob: float) -> pd.DataFrame:
    predictions = Predictions(parts, draws, None, "include", generator(0))
    if not modelled_sds(parts):
        raise InputError("The SDs are the same in every row. Model them with scale= or sigma=.")
    bases = dict(zip(parts.table.labels.get("sd", ()), flat_draws(draws, "sd").T, strict=True))

    def each() -> Iterator[tuple[str, list[str], Floats]]:
        if "sigma" in parts.others:
            rows, strata = strata_of([parts.others["sigma"].design])
            yield "sigma", strata, predictions.given(rows)["sigma"]
        for group, scale in parts.mean.scales.items():
            rows, strata = strata_of([scale.design])
            for label in (x for term in parts.mean.terms if term.group == group for x in term.sds):
                yield label, strata, bases[label][:, None] * predictions.linear.factor(group, rows)

    return _table(each(), prob)


def _between(predictions: Predictions, rows: Integers) -> dict[str, Floats]:
    """Each grouping factor's variance, as (draws, rows). That of slopes is a mean over rows."""
    found: dict[str, Floats] = {}
    for term, own in (x for x in predictions.linear.terms.items() if x[0].grouped):
        factor = predictions.linear.factor(term.group, rows) * np.ones(len(rows))
        found[term.group] = found.get(term.group, 0.0) + own.typical_variance() * factor**2
    return found


def _residual_variance(
    parts: Parts, draws: xr.Dataset, predictions: Predictions, rows: Integers
) -> Floats:
    """On the predictor's scale, at the mean response (Nakagawa, Johnson and Schielzeth, 2017)."""
    family, fitted = parts.family, parts.design.rows
    if family.kind == "categorical":
        raise InputError(
            "Each category has a predictor of its own, so shares of variance are not defined."
        )
    centre = (
        parts.mean.coefficients.value(draws, fitted.fixed.mean(axis=0)[None]) + fitted.offset.mean()
    )
    for own in parts.mean.monotonic:
        centre = centre + own.in_draws(draws) @ np.bincount(own.codes)[:, None] / len(own.codes)
    if family.link.name == "log":
        centre = centre + sum(_between(predictions, rows).values()) / 2
    centre = centre * np.ones(len(rows))
    given = replace(predictions.given(rows), predictor=centre, trials=np.ones(1))
    return np.asarray(family.latent_variance(given) + 0 * centre)


def r2_table(parts: Parts, draws: xr.Dataset, observed: Observed, prob: float) -> pd.DataFrame:
    check_probability(prob)
    rows, draws = choose_cases(observed, _MOST_ROWS, generator(0)), spaced_draws(draws, 1)
    predictions, typical = (
        Predictions(parts, draws, None, x, generator(0)) for x in ("include", "zero")
    )
    noise = _residual_variance(parts, draws, predictions, rows).mean(axis=1)
    of_fixed = (typical.predictor(rows) - parts.design.rows.offset[rows]).var(axis=1, ddof=1)
    explained = of_fixed + sum(x.mean(axis=1) for x in _between(predictions, rows).values())
    shares = {
        "marginal": of_fixed / (explained + noise),
        "conditional": explained / (explained + noise),
    }
    if observed.kind != "survival":
        trials = 1.0 if observed.trials is None else np.maximum(observed.trials[rows], 1)
        between = predictions.expected(rows).var(axis=1, ddof=1)
        shares["response"] = between / (
            between + (predictions.variance(rows) / trials**2).mean(axis=1)
        )
    table = pd.DataFrame(
        summarise(np.column_stack(list(shares.values())), prob),
        pd.Index(shares, name="r2"),
        INTERVAL_COLUMNS,
    )
    table.attrs["prob"] = prob
    return table


def share_table(
    parts: Parts, draws: xr.Dataset, group: str | None, times: float, prob: float
) -> pd.DataFrame:
    """Each factor's variance over the total."""
    predictions = Predictions(parts, draws, None, "include", generator(0))
    groups = list(dict.fromkeys(term.group for term in parts.mean.terms if term.grouped))
    if not groups or group not in (None, *groups):
        raise InputError(
            f"Name one of the model's grouping factors: {listing(groups) or 'it has none'}."
        )
    noisy = {own.name for own in parts.family.parameters if not own.title} - {"zi", "hu"}
    designs = [x.design for x in parts.predictors[1:] if x.title in noisy or x not in parts.by_row]
    rows, strata = strata_of(designs or [parts.design.intercepts_of(None)])
    variances = _between(predictions, rows)
    total = sum(variances.values()) + _residual_variance(parts, draws, predictions, rows)
    wanted = groups if group is None else [group]
    return _table(((name, strata, times * variances[name] / total) for name in wanted), prob)
