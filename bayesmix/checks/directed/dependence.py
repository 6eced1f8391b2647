"""Rows that move together: slopes that differ by group, further groups, and neighbours in time."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import special

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.directed.covariates import Covariate, Group, renumbered, summing
from bayesmix.checks.directed.means import MOST_LEVELS
from bayesmix.checks.directed.repairs import Repairs
from bayesmix.checks.directed.scores import Form, Scores
from bayesmix.checks.directed.trials import Repair, Trial, log_either_tail, log_tail
from bayesmix.data.formula.syntax import column_names
from bayesmix.figures.misfits import Points, Sketch

_LEAST_LEVELS = 4
_MOST_SLOPE_LEVELS = 8
_MOST_SLOPES = 20
_LEAST_PAIRS = 10
_MOST_LAGS = 8
_MOST_SHOWN = 150
_MOST_GAIN = 50


def _within(codes: Integers, columns: Floats) -> Form:
    """Products within levels. A row's own square is left out, so overdispersion does not count."""
    sums, squares = [summing(codes, column) for column in columns.T], np.square(columns).sum(axis=1)

    def form(values: Floats) -> Floats:
        total = sum(np.square(adding @ values).sum(axis=0) for adding in sums)
        return np.asarray(total - np.einsum("i,ij,ij->j", squares, values, values))

    return form


def _share_within(codes: Integers, columns: Floats) -> Form:
    """Lin's (1997) statistic, over the scores' sum of squares so that their scale drops out."""
    sums = [summing(codes, column) for column in columns.T]

    def form(values: Floats) -> Floats:
        total = sum(np.square(adding @ values).sum(axis=0) for adding in sums)
        return np.asarray(total / (np.einsum("ij,ij->j", values, values) + 1e-300))

    return form


def ranked(observed: Floats, null: Floats, x_label: str, y_label: str, caption: str) -> Sketch:
    """Sorted values beside sorted simulations. Every value in the tails is kept."""
    normal = special.ndtri((np.arange(len(observed)) + 0.5) / len(observed))
    wanted = np.linspace(normal[0], normal[-1], _MOST_SHOWN)
    at = np.unique(np.minimum(np.searchsorted(normal, wanted), len(normal) - 1))
    points = Points.among(normal[at], np.sort(observed)[at], np.sort(null[:, :400], axis=0)[at])
    return Sketch(x_label, y_label, [points], caption)


def _levels(scores: Scores, codes: Integers, column: Floats, group: str, what: str) -> Sketch:
    adding = summing(codes, column)
    null = adding @ scores.null
    used = (sd := null.std(axis=1)) > 1e-9 * sd.max()
    return ranked(
        (adding @ scores.observed)[used] / sd[used],
        null[used] / sd[used, None],
        f"Levels of {group}, in order (normal scale)",
        f"Own {what}, in standard errors",
        "Points steeper than the blue range show that the levels differ more than by chance.",
    )


def varying(
    scores: Scores, group: Group, columns: Floats, variable: str, finding: str, repair: Repair
) -> Iterator[Trial]:
    """Whether the effect of these columns differs between the group's levels."""
    count = np.count_nonzero(np.bincount(group.codes, np.abs(columns).sum(axis=1) > 1e-6) > 1)
    if count >= _LEAST_LEVELS:
        own, null = scores.products(_within(group.codes, columns))
        sketch = partial(_levels, scores, group.codes, columns[:, -1], group.name, "effect")
        information = np.bincount(group.codes, scores.weight * np.square(columns).sum(axis=1))
        variance = max(own, 0) / np.square(information).sum() * columns.shape[1]
        size = math.sqrt(variance * information.sum() / scores.weight.sum())
        whole = _share_within(group.codes, columns)
        log_p = log_tail(float(whole(scores.observed[:, None])[0]), whole(scores.null))
        # Uneven spread alone would raise that share, so the products must bear it out.
        log_p = max(log_p, log_tail(own, null) - math.log(_MOST_GAIN))
        yield Trial("slope", variable, log_p, finding, repair, sketch, size)


def slopes(
    scores: Scores, covariates: Sequence[Covariate], groups: Sequence[Group], repairs: Repairs
) -> Iterator[Trial]:
    for group, x in itertools.product(groups, covariates[:_MOST_SLOPES]):
        names = set(column_names(x.node))
        cells = [set(column_names(*other.nodes)) for other in groups]
        if (
            names & set(column_names(*group.slopes))
            or names | set(column_names(*group.nodes)) in cells
        ):
            continue
        columns = x.columns
        if x.labels and x.n_distinct > 2:
            repeated = np.bincount(renumbered(group.codes * x.n_distinct + x.codes)) > 1
            if x.n_distinct > _MOST_SLOPE_LEVELS or repeated.sum() < _LEAST_PAIRS:
                continue
            columns = np.eye(x.n_distinct)[x.codes]
        # In a pair of rows, a slope of their own cannot be told from noise.
        centred = (columns - group.means(columns, scores.weight)[group.codes]) * (
            group.sizes[group.codes, None] > 2
        )
        finding = (
            f"The effect of {x.name} differs between levels of {group.name}. The model gives all "
            "the same, so its interval for that effect is too narrow."
        )
        variable = f"{x.name} | {group.name}"
        yield from varying(scores, group, centred, variable, finding, repairs.slope(x, group))


def omitted_groups(
    scores: Scores, further: Sequence[Covariate], repairs: Repairs
) -> Iterator[Trial]:
    """Columns of many labels, as grouping factors."""
    for x in further:
        many = x.labels and x.n_distinct > MOST_LEVELS
        if many and np.count_nonzero(np.bincount(x.codes) > 1) >= _LEAST_LEVELS:
            ones = np.ones(len(x.codes))
            log_p = log_tail(*scores.products(_within(x.codes, ones[:, None])))
            finding = f"Rows with the same {x.name} are alike, but the model has no effect for it."
            sketch = partial(_levels, scores, x.codes, ones, x.name, "effect")
            yield Trial(
                "omitted", x.name, log_p, finding, repairs.adding(f"(1 | {x.text})"), sketch
            )


def _lagged(series: Integers, time: Floats, lag: int) -> tuple[Form, int]:
    order = np.lexsort((time, series))
    linked = series[order[lag:]] == series[order[:-lag]]
    earlier, later = order[:-lag][linked], order[lag:][linked]
    return lambda x: np.einsum("ij,ij->j", x[earlier], x[later]), len(earlier)


def serial(
    scores: Scores,
    times: Sequence[Covariate],
    groups: Sequence[Group],
    repairs: Repairs,
    advice: str = "",
    signed: bool = True,
) -> Iterator[Trial]:
    """For each time, in the coarsest series in which it never repeats.

    Unless `signed`, only a positive correlation counts.
    """
    whole = Group("", (), np.zeros(len(scores.weight), np.int64))
    for x in times:
        able = (
            g
            for g in [*sorted(groups, key=lambda g: len(g.sizes)), whole]
            if x.is_time_within(g.codes)
        )
        if (group := next(able, None)) is None:
            continue
        form, count = _lagged(group.codes, x.values, 1)
        if count < _LEAST_PAIRS or np.count_nonzero(group.sizes > 2) * 4 < len(group.sizes):
            continue
        own, null = scores.products(form)
        stepped = not ((x.values - x.values.min()) % 1).any()
        log_p = (log_either_tail if stepped and signed else log_tail)(own, null)
        where = f" within a level of {group.name}" * bool(group.name)
        finding = (
            f"Rows that are neighbours in {x.name}{where} have "
            f"{'similar' if own > 0 else 'opposite'} residuals, but the model takes them as "
            f"independent.{advice}"
        )
        term = f"{'ar' if stepped else 'ou'}({', '.join(filter(None, [x.text, group.text]))})"
        sketch = partial(_by_lag, scores, group.codes, x)
        variable = " | ".join(filter(None, [x.name, group.name]))
        yield Trial("serial", variable, log_p, finding, repairs.adding(term), sketch)


def _by_lag(scores: Scores, series: Integers, time: Covariate) -> Sketch:
    both = (
        np.column_stack([scores.observed, scores.null[:, :400]]) / np.sqrt(scores.weight)[:, None]
    )
    lagged = (_lagged(series, time.values, lag) for lag in range(1, _MOST_LAGS + 1))
    values = np.array([form(both) / count for form, count in lagged if count >= _LEAST_PAIRS])
    values /= np.square(both).mean(axis=0)
    points = Points.among(np.arange(1.0, len(values) + 1), values[:, 0], values[:, 1:])
    caption = "The correlation of residuals, by how many rows apart they are in their series."
    return Sketch(f"Steps apart in {time.name}", "Correlation", [points], caption)
