"""Ranks, contrasts between arms, and lists of signals, from joint draws of the rates."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arguments import check_probability, positive_number
from bayesmix.arrays import Floats, Integers
from bayesmix.data.table.factors import as_factor, level_label
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError, warn
from bayesmix.posterior.draws import blocks
from bayesmix.primm.rates import Rates
from bayesmix.primm.units import UnitModel

_CONTRAST_COLUMNS = (
    *("reference_rate", "rate", "ratio", "ratio_lower", "ratio_upper"),
    *("difference", "difference_lower", "difference_upper", "probability"),
)


def _log_draws(rates: Rates, rows: Integers, rng: np.random.Generator) -> Floats:
    """Logarithms, since at a small shape the rates themselves underflow and would tie."""
    shape, rate, _ = rates.conditional(rows)
    boosted = rng.standard_gamma(shape + 1) / rate
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(boosted) - rng.exponential(size=rate.shape) / shape)


def rank_table(rates: Rates, prob: float, rng: np.random.Generator) -> pd.DataFrame:
    """Rank 1 is the highest rate."""
    check_probability(prob)
    n_units = len(rates.counts)
    values = np.empty((rates.n_draws, n_units))
    for rows in rates.blocks():
        values[:, rows] = _log_draws(rates, rows, rng)
    for draw in values:
        draw[np.argsort(-draw)] = np.arange(1, n_units + 1)
    lower, median, upper = np.quantile(
        values, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0, method="inverted_cdf"
    ).astype(int)
    columns = {"mean": values.mean(axis=0), "median": median, "lower": lower, "upper": upper}
    table = pd.DataFrame(columns | {"highest": (values == 1).mean(axis=0)}, rates.index)
    table.attrs["prob"] = prob
    return table


def _column(model: UnitModel[Any], name: str) -> "pd.Series[Any]":
    data = model._parts.design.kept
    if name not in data:
        hint = suggestion(str(name), data.columns) or " Name it in PRIMM(..., unit=) to keep it."
        raise InputError(f"The model has no column {name!r}.{hint}")
    return data[name]


def _arms(
    model: UnitModel[Any], arm: str, levels: Sequence[Any] | None
) -> tuple[Integers, list[str]]:
    """For each row, 0 in the reference arm, 1 in the other, and -1 in neither."""
    factor = as_factor(_column(model, arm))
    labels = list(factor.labels)
    pair = labels if levels is None else [level_label(level) for level in levels]
    if len(pair) != 2 or pair[0] == pair[1] or not set(pair) <= set(labels):
        raise InputError(
            f"levels must be the reference and one other level of {arm}, which has "
            f"{listing(labels)}."
        )
    sides = np.array([pair.index(label) if label in pair else -1 for label in labels])
    return sides[factor.codes], pair


@dataclass(frozen=True, eq=False)
class Pairs:
    """The units that are compared. Slots 2k and 2k + 1 are pair k's reference and other arm."""

    index: "pd.Index[Any]"
    arms: list[str]
    used: Integers
    slot: Integers
    weight: Floats
    """Each used unit's share of its slot's exposure."""

    def table(self, prob: float, *columns: Floats) -> pd.DataFrame:
        table = pd.DataFrame(dict(zip(_CONTRAST_COLUMNS, columns, strict=True)), self.index)
        table.attrs.update(prob=prob, reference=self.arms[0], level=self.arms[1])
        return table


def pair_units(
    model: UnitModel[Any],
    arm: str | None,
    levels: Sequence[Any] | None,
    by: str | Sequence[str] | None,
) -> Pairs:
    if (arm := arm or model.arm) is None:
        raise InputError('Name the column that holds the arms, as in contrast("arm").')
    by = [
        x
        for x in (model.pairing if by is None else [by] if isinstance(by, str) else by)
        if x != arm
    ]
    (side, pair), exposure = _arms(model, arm, levels), model.exposure.to_numpy()
    keys = pd.DataFrame(
        {name: _column(model, name).array for name in by} or {"units": "all"}, range(len(side))
    )
    grouped = keys.groupby(list(keys), sort=False, observed=True)
    cell, index = grouped.ngroup().to_numpy(), grouped.size().index
    paired = np.isin(np.arange(len(index)), np.intersect1d(cell[side == 0], cell[side == 1]))
    if not paired.any():
        raise InputError(f"No combination of {listing(list(by))} has units in both arms of {arm}.")
    if not paired.all():
        first = index[~paired][0]
        warn(f"{np.sum(~paired):,} combinations lack an arm and are left out, such as {first}.")
    used = np.flatnonzero(paired[cell] & (side >= 0))
    slot = 2 * (np.cumsum(paired) - 1)[cell[used]] + side[used]
    weight = exposure[used] / np.bincount(slot, exposure[used])[slot]
    return Pairs(index[paired], pair, used, slot, weight)


def contrast_table(
    rates: Rates, pairs: Pairs, prob: float, rng: np.random.Generator, least_ratio: float
) -> pd.DataFrame:
    """Compare the exposure-weighted rates of two arms, from joint draws."""
    check_probability(prob)
    log_rates = np.full((2 * len(pairs.index), rates.n_draws), -np.inf)
    for block in blocks(len(pairs.used), rates.n_draws):
        drawn = _log_draws(rates, pairs.used[block], rng) + np.log(pairs.weight[block])
        np.logaddexp.at(log_rates, pairs.slot[block], drawn.T)
    reference, other = np.exp(log_rates[::2]), np.exp(log_rates[1::2])
    log_ratio, ends = log_rates[1::2] - log_rates[::2], [(1 - prob) / 2, (1 + prob) / 2]
    with np.errstate(over="ignore"):
        # The ratio's mean may be infinite, so it is summarised by quantiles.
        ratio = np.exp(np.quantile(log_ratio, [0.5, *ends], axis=1))
    return pairs.table(
        prob,
        *(reference.mean(axis=1), other.mean(axis=1), *ratio, (other - reference).mean(axis=1)),
        *np.quantile(other - reference, ends, axis=1),
        (log_ratio > np.log(positive_number("ratio", least_ratio))).mean(axis=1),
    )


def unit_signals(
    model: UnitModel[Any], rates: pd.DataFrame, chances: Any, fdr: float
) -> pd.DataFrame:
    table = rates.assign(probability=np.asarray(chances))
    for name in reversed(model.pairing):
        table.insert(0, name, model._parts.design.kept[name].array, allow_duplicates=True)
    return select_signals(table, fdr)


def compares_arms(model: UnitModel[Any], threshold: Any, ratio: float) -> bool:
    """Whether signals are contrasts, and not single units."""
    if model.arm is not None and threshold is None:
        return True
    if ratio != 1:
        raise InputError("ratio compares arms. It needs the model's arm=, and no threshold.")
    return False


def select_signals(table: pd.DataFrame, fdr: float) -> pd.DataFrame:
    """The longest list, by falling `probability`, whose mean chance of error is within `fdr`."""
    if not (isinstance(fdr, Real) and 0 < float(fdr) < 1):
        raise InputError(f"fdr must lie between 0 and 1, such as 0.05, not {fdr!r}.")
    ranked = table.sort_values("probability", ascending=False, kind="stable")
    wrong = 1 - ranked["probability"].to_numpy()
    ranked = ranked.assign(fdr=np.cumsum(wrong) / np.arange(1, len(wrong) + 1))
    # Many certain signals would otherwise carry in units that are more likely low than high.
    return ranked[(ranked["fdr"].to_numpy() <= fdr) & (wrong < 0.5)]
