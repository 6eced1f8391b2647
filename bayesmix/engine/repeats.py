"""Rows that are alike in everything, which the sampler need visit only once."""

from dataclasses import replace

import numpy as np

from bayesmix.engine.latent import LatentModel

# Fewer repeats do not repay a second copy of the design.
_MOST_DISTINCT = 0.85


def merge_repeats(model: LatentModel) -> LatentModel:
    """The same posterior from the distinct rows, each weighted by all its copies."""
    likelihood, at = model.likelihood, model.likelihood.weight_column
    if at is None or model.serial or any(term.scale for term in model.terms):
        return model
    columns = [
        *(column for j, column in enumerate(likelihood.response) if j != at),
        *model.offset,
        *(column for fixed in model.fixed for column in fixed.T),
        *(each.values for each in model.pinned),
        *(x for term in model.terms for x in (*np.atleast_2d(term.codes.T), *term.values.T)),
    ]
    kinds = np.zeros(model.offset.shape[1], np.int64)
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        _, rows, kinds = np.unique(kinds * len(values) + codes, True, True)
        if len(rows) > _MOST_DISTINCT * len(kinds):
            return model
    response = [column[rows] for column in likelihood.response]
    response[at] = np.bincount(kinds, likelihood.response[at])
    return replace(
        model,
        fixed=[fixed[rows] for fixed in model.fixed],
        offset=model.offset[:, rows],
        guess=model.guess[:, rows],
        terms=[replace(x, codes=x.codes[rows], values=x.values[rows]) for x in model.terms],
        likelihood=replace(likelihood, response=response, guess=likelihood.guess[rows]),
        pinned=[replace(each, values=each.values[rows]) for each in model.pinned],
    )
