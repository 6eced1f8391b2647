"""Pieces that the linear predictor may lack: curves, products, group means and other columns."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from bayesmix.arrays import Floats
from bayesmix.checks.directed.covariates import Covariate, Group, standardised
from bayesmix.checks.directed.repairs import Repairs, is_level
from bayesmix.checks.directed.scores import Scores, Test
from bayesmix.checks.directed.trials import Repair, Trial
from bayesmix.data.formula.syntax import Name, column_names, source
from bayesmix.figures.misfits import Sketch

MOST_LEVELS = 25
_MOST_PAIRED = 20
_SQUARE_SHARE = 0.6
_CAPTION = "Average residuals in bins. A right model keeps the points in the blue range."


def along(scores: Scores, covariate: Covariate) -> Sketch:
    points = [scores.binned(covariate)]
    return Sketch(covariate.axis, f"Residual ({scores.scale})", points, _CAPTION, covariate.labels)


def _off_line(columns: Floats, line: Floats) -> Floats:
    basis = np.column_stack([np.ones(len(line)), line])
    rest = columns - basis @ np.linalg.lstsq(basis, columns)[0]
    return np.asarray(rest[:, rest.std(axis=0) > 1e-9])


def bend(scores: Scores, values: Floats) -> Test | None:
    """A square finds a gentle curve, and cosines of the ranks find steps and waves."""
    line, ranks = standardised(values), (stats.rankdata(values) - 0.5) / len(values)
    square, waves = line[:, None] ** 2, np.cos(np.pi * np.outer(ranks, np.arange(1, 6)))
    tests = [
        test._replace(log_p=min(0.0, test.log_p - math.log(share)))
        for columns, share in ((square, _SQUARE_SHARE), (waves, 1 - _SQUARE_SHARE))
        if (test := scores.linear(_off_line(columns, line)))
    ]
    return min(tests, default=None)


def curves(scores: Scores, covariates: Sequence[Covariate], repairs: Repairs) -> Iterator[Trial]:
    for x in covariates:
        if not (x.labels or x.flexible) and x.n_distinct > 2 and (test := bend(scores, x.values)):
            finding = f"The response follows a curve in {x.name} that the model lacks."
            sketch = partial(along, scores, x)
            yield Trial("curve", x.name, test.log_p, finding, repairs.curve(x), sketch, test.size)


def interactions(
    scores: Scores,
    covariates: Sequence[Covariate],
    repairs: Repairs,
    joined: Sequence[Collection[str]] = (),
) -> Iterator[Trial]:
    """`joined` has the columns of each term that the model already has."""
    usable = [x for x in covariates if not x.labels or x.n_distinct <= MOST_LEVELS]
    for a, b in itertools.combinations(usable[:_MOST_PAIRED], 2):
        names = [set(column_names(x.node)) for x in (a, b)]
        if names[0] & names[1] or any(names[0] | names[1] <= set(own) for own in joined):
            continue
        if a.columns.shape[1] * b.columns.shape[1] > MOST_LEVELS:
            continue
        products = (a.columns[:, :, None] * b.columns[:, None, :]).reshape(len(a.values), -1)
        if test := scores.linear(products):
            x, by = sorted((a, b), key=lambda own: -own.n_distinct)
            finding = f"The effect of {x.name} differs with {by.name}, but the model gives it one."
            repair, sketch = repairs.adding(f"{a.text}:{b.text}"), partial(_split, scores, x, by)
            name = f"{a.name}:{b.name}"
            yield Trial("interaction", name, test.log_p, finding, repair, sketch, test.size)


def _split(scores: Scores, x: Covariate, by: Covariate) -> Sketch:
    if by.labels or by.n_distinct == 2:
        names = {v: by.labels[int(v)] if by.labels else f"{v:.4g}" for v in np.unique(by.values)}
        parts = {f"{by.name} = {name}": by.values == value for value, name in names.items()}
    else:
        high = by.values > by.values.mean()
        parts = {f"low {by.name}": ~high, f"high {by.name}": high}
    series = [scores.binned(x, np.flatnonzero(rows), name) for name, rows in parts.items()]
    caption = f"Average residuals, apart by {by.name}. Lines that cross show the interaction."
    return replace(along(scores, x), series=series, caption=caption)


def between(
    scores: Scores, covariates: Sequence[Covariate], groups: Sequence[Group], repairs: Repairs
) -> Iterator[Trial]:
    for group, x in itertools.product(groups, covariates):
        if x.labels and len(x.labels) > 2:
            continue
        means = group.means(x.columns)[group.codes]
        varies = means.std() > 1e-6 and (x.columns - means).std() > 1e-6
        if not varies or not (test := scores.linear(means)):
            continue
        finding = (
            f"The effect of {x.name} between levels of {group.name} differs from its effect within "
            "them, and the model mixes the two."
        )
        value = is_level(x.node, x.labels[1]) if x.labels else x.text
        term = f"ave({value}, {', '.join(map(source, group.nodes))})"
        shown = group.means(x.values[:, None])[group.codes, 0]
        sketch = partial(along, scores, Covariate(Name(f"Mean {x.axis} by {group.name}"), shown))
        repair = repairs.adding(term) if value else Repair()
        yield Trial(
            "between", f"{x.name} | {group.name}", test.log_p, finding, repair, sketch, test.size
        )


def omitted(scores: Scores, further: Sequence[Covariate], repairs: Repairs) -> Iterator[Trial]:
    for x in further:
        if not (x.labels and x.n_distinct > MOST_LEVELS) and (test := scores.linear(x.columns)):
            finding = f"The response follows {x.name} in a way that the model lacks."
            sketch = partial(along, scores, x)
            yield Trial(
                "omitted", x.name, test.log_p, finding, repairs.adding(x.text), sketch, test.size
            )


def link(scores: Scores, predictor: Floats, others: dict[float, Repair]) -> Iterator[Trial]:
    """`others` has the repair for a bend upwards, under 1, and for one downwards, under -1."""
    line = standardised(predictor)
    if not others or not (test := scores.linear(_off_line(line[:, None] ** 2, line))):
        return
    wanted = test.direction in others
    log_p = test.log_p
    if len(others) == 1:
        log_p = log_p - math.log(2) if wanted else math.log1p(-math.exp(log_p) / 2)
    finding = "The response bends away from the linear predictor, so another link may fit better."
    repair = others.get(test.direction, next(iter(others.values())))
    sketch = partial(along, scores, Covariate(Name("Linear predictor"), predictor))
    yield Trial("link", "predictor", log_p, finding, repair, sketch, test.size)
