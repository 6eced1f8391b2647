"""SDs by stratum, and the share of variance that lies between groups."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design import Design
from bayesmix.data.frames import listing
from bayesmix.errors import InputError
from bayesmix.mixed.prediction import Predictions
from bayesmix.results.draws import (
    INTERVAL_COLUMNS,
    check_probability,
    flat_draws,
    generator,
    summarise,
)

if TYPE_CHECKING:
    from bayesmix.glmm.model import GLMM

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


def scale_table(model: "GLMM", draws: xr.Dataset, prob: float) -> pd.DataFrame:
    parts, predictions = model._parts, model.predictive(draws, None, "include", generator(0))
    if not parts.names.submodels:
        raise InputError("The SDs are the same in every row. Model them with scale= or sigma=.")
    bases = dict(zip(parts.names.parameters.get("sd", ()), flat_draws(draws, "sd").T, strict=True))

    def each() -> Iterator[tuple[str, list[str], Floats]]:
        for names in parts.names.submodels:
            rows, strata = strata_of([names.model.design])
            factor, target = np.exp(predictions.log_factor(names, rows)), names.model.target
            if not names.model.of_groups:
                yield target, strata, flat_draws(draws, target) * factor
                continue
            for term in parts.names.terms:
                for label in term.sds if term.term.group == target else ():
                    yield label, strata, bases[label][:, None] * factor

    return _table(each(), prob)


def _residual_variance(model: "GLMM", predictions: Predictions, rows: Integers) -> Floats | float:
    family = model._parts.family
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
    model: "GLMM", draws: xr.Dataset, group: str | None, times: float, prob: float
) -> pd.DataFrame:
    """Each factor's variance over the total. That of slopes is averaged over the rows."""
    parts, predictions = model._parts, model.predictive(draws, None, "include", generator(0))
    groups = list(dict.fromkeys(term.group for term in parts.design.groups))
    if not groups or group not in (None, *groups):
        raise InputError(
            f"Name one of the model's grouping factors: {listing(groups) or 'it has none'}."
        )
    rows, strata = strata_of(
        [names.model.design for names in parts.names.submodels]
        or [parts.design.intercepts_of(None)]
    )
    variances = {name: np.zeros((len(flat_draws(draws, "sd")), len(rows))) for name in groups}
    for number, term in enumerate(parts.design.groups):
        variances[term.group] += predictions.typical_variance(number, rows)
    total = sum(variances.values()) + _residual_variance(model, predictions, rows)
    wanted = groups if group is None else [group]
    return _table(((name, strata, times * variances[name] / total) for name in wanted), prob)
