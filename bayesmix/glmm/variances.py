"""SDs by stratum, and the share of variance that lies between groups."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import check_probability, generator
from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.building import Design
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError
from bayesmix.families.base import Family
from bayesmix.mixed.prediction import Predictions
from bayesmix.mixed.predictors import Predictor
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import INTERVAL_COLUMNS, count_draws, flat_draws, summarise

_MOST_STRATA = 200
_LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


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


def _residual_variance(family: Family, predictions: Predictions, rows: Integers) -> Floats | float:
    if family.link.name in _LATENT_VARIANCES:
        return _LATENT_VARIANCES[family.link.name]
    if family.links != ("identity",):
        raise InputError(
            f"The {family.name} family has no residual variance on the scale of its predictor, "
            "so shares of variance are not defined for it."
        )
    given = predictions.given(rows)
    return family.variance(given) * given.trials


def share_table(
    parts: Parts, draws: xr.Dataset, group: str | None, times: float, prob: float
) -> pd.DataFrame:
    """Each factor's variance over the total. That of slopes is averaged over the rows."""
    predictions = Predictions(parts, draws, None, "include", generator(0))
    groups = list(dict.fromkeys(term.group for term in parts.mean.terms))
    if not groups or group not in (None, *groups):
        raise InputError(
            f"Name one of the model's grouping factors: {listing(groups) or 'it has none'}."
        )
    designs = [each.design for each in modelled_sds(parts)]
    rows, strata = strata_of(designs or [parts.design.intercepts_of(None)])
    variances = {name: np.zeros((count_draws(draws), len(rows))) for name in groups}
    for term, own in predictions.linear.terms.items():
        factor = predictions.linear.factor(term.group, rows)
        variances[term.group] += own.typical_variance() * factor**2
    total = sum(variances.values()) + _residual_variance(parts.family, predictions, rows)
    wanted = groups if group is None else [group]
    return _table(((name, strata, times * variances[name] / total) for name in wanted), prob)
