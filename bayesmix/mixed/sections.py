"""What the report, and a fit's warnings, say about the terms that are written as functions."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import generator
from bayesmix.checks.replicates import choose, spaced_draws
from bayesmix.data.formula.parser import statements
from bayesmix.data.formula.resolving import without_calls
from bayesmix.data.table.frames import listing
from bayesmix.errors import collecting_warnings
from bayesmix.mixed.correlated import predictions_of
from bayesmix.mixed.prediction import MEAN
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import labelled_draws
from bayesmix.posterior.protocol import Panel
from bayesmix.priors.stated import CLASSES, squeezed
from bayesmix.terms.lines import Line
from bayesmix.terms.maps import Spatial
from bayesmix.terms.written import Scores, Written, WrittenTerm

_MOST_SCORED = 10_000
_SCORED_DRAWS = 40
_DRAWN_DRAWS = 400
_MOST_REFITS = 3


def _scores(parts: Parts, draws: xr.Dataset, name: str) -> Scores:
    rows = choose(len(parts.family.values), _MOST_SCORED, generator(0))
    found = predictions_of(
        parts, spaced_draws(draws, 1, _SCORED_DRAWS), None, "include", generator(0)
    )
    with np.errstate(all="ignore"):
        score, weight = (np.nan_to_num(x.mean(axis=0)) for x in found.derivatives(name, rows))
    if name != MEAN or weight.min() < 0:
        # Such curvatures follow each row's own residual, so their mean serves better.
        weight = np.full(len(rows), max(weight.mean(), np.mean(score**2)))
    return Scores(rows, score, np.maximum(weight, 1e-3 * weight.mean() + 1e-300))


def _with_scores(parts: Parts, draws: xr.Dataset) -> Iterator[tuple[Written, Callable[[], Scores]]]:
    if any(term.variable not in draws for term in parts.terms):
        return
    for name, predictor in zip([MEAN, *parts.others], parts.by_row, strict=True):
        scores = cache(partial(_scores, parts, draws, name))
        yield from ((piece, scores) for piece in predictor.written)


def term_doubts(parts: Parts, draws: xr.Dataset) -> list[str]:
    return [x for piece, scores in _with_scores(parts, draws) for x in piece.doubts(draws, scores)]


def term_sections(model: Any, draws: xr.Dataset) -> list[Panel]:
    few = spaced_draws(draws, 1, _DRAWN_DRAWS)
    panels = [
        x for piece, scores in _with_scores(model._parts, few) for x in piece.panels(few, scores)
    ]
    return [*panels, *_confounding(model, draws)]


def _without(model: Any, piece: Written) -> Any:
    stated, (main, *others) = model.specification(), statements(model.specification()["formula"])
    stated["formula"] = ";".join([without_calls(main, [piece.arguments.call]), *others])
    gone = {label for block in piece.blocks for label in block.labels}
    gone = {squeezed(x) for x in gone} | {block.variable for block in piece.blocks} - set(CLASSES)
    stated["priors"] = {k: v for k, v in stated["priors"].items() if squeezed(k) not in gone}
    used = [x.key for x in model._parts.written if isinstance(x, Spatial) and x is not piece]
    stated["neighbours"] = {name: stated["neighbours"][name] for name in used}
    return type(model)(data=model.data, **stated)


def _confounding(model: Any, draws: xr.Dataset) -> Iterator[Panel]:
    """Coefficients that move by more than a posterior SD when a curve or a map is left out."""
    mean = model._parts.mean
    fixed, intercept = mean.coefficients, mean.design.has_intercept
    labels = fixed.labels[int(intercept and not fixed.first) :]
    flexible = [x for x in mean.written if isinstance(x, WrittenTerm) and not isinstance(x, Line)]
    flexible = [x for x in flexible if isinstance(x, Spatial) or not x.grouped]
    ours = labelled_draws(draws, fixed.variable, labels)
    for piece in flexible[: _MOST_REFITS * bool(labels)]:
        with collecting_warnings():
            fit = _without(model, piece).fit(
                400, chains=2, seed=1, progress=False, store_effects=False
            )
        theirs = labelled_draws(fit.posterior, fixed.variable, labels)
        columns = {
            f"{what} {side}": measure(values, axis=0)
            for side, values in (("with", ours), ("without", theirs))
            for what, measure in (("mean", np.mean), ("SD", np.std))
        }
        table = pd.DataFrame(columns, labels)
        table = table[(table["mean with"] - table["mean without"]).abs() > table["SD with"]]
        if len(table):
            text = (
                f"Leaving out {piece.name} moves {listing(table.index.tolist())} by more than one "
                "posterior SD. The term and those columns follow the same pattern, so the data "
                "cannot fully say which of them accounts for it. The values without the term come "
                "from a short further fit."
            )
            yield Panel(f"With and without {piece.name}", text, None, table)
