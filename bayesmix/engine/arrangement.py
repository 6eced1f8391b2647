"""The order in which the kernels hold a model's effects and rows."""

import math
from collections.abc import Sequence

import numpy as np

from bayesmix.engine.latent import EffectTerm
from bayesmix.kernels.layout import (
    Indices,
    Layout,
    TooDenseError,
    independent_starts,
    plan_factor,
)
from bayesmix.kernels.rows import BLOCK
from bayesmix.running.sampled import UnsupportedError

_SHUFFLED_RUN = 16 * BLOCK


def number_effects(terms: Sequence[EffectTerm], n_rows: int) -> tuple[Indices, Indices]:
    """The effect that each group column uses in each row, and the term of each effect."""
    counts = [term.n_levels * term.size for term in terms]
    columns: list[np.ndarray] = []
    for term, first in zip(terms, np.cumsum([0, *counts]), strict=False):
        codes = term.codes.astype(np.int64).T
        if codes.ndim == 1:
            codes = codes * term.size + np.arange(term.size)[:, None]
        columns += list(first + codes)
    effects = np.array(columns, np.int64).reshape(len(columns), n_rows)
    return effects, np.repeat(np.arange(len(terms)), counts)


def plan_effects(
    effects: Indices,
    owner: Indices,
    links: tuple[Indices, Indices],
    n_coefficients: int,
    of_map: bool = False,
) -> tuple[Layout, Indices]:
    """Lay out the factor for effects that share rows, or that the prior `links`."""
    leading = owner == np.argmax(np.bincount(owner, minlength=1))
    pairs = np.triu_indices(len(effects), 1)
    first, second = (
        np.concatenate([effects[columns].ravel(), linked])
        for columns, linked in zip(pairs, links, strict=True)
    )
    distinct = first != second
    first, second = first[distinct], second[distinct]
    # Where its own levels are linked, the largest factor needs ordering like any other.
    if (np.abs(first - second)[leading[first] & leading[second]] >= len(effects)).any():
        leading[:] = False
    try:
        return plan_factor(first, second, leading, n_coefficients, of_map)
    except TooDenseError as error:
        raise UnsupportedError(f"its effects are linked so widely that {error}") from None


def arrange_rows(
    terms: Sequence[EffectTerm], layout: Layout, effects: Indices, in_sequence: bool
) -> tuple[Indices, Indices]:
    """Order the rows, and cut them into chunks where the groups are independent.

    A level's rows stay near each other, for the cache, but not adjacent: they would each
    wait for the last one's sum to be stored.
    """
    n_rows = effects.shape[1]
    every = np.arange(n_rows)
    order, runs, chunks = every, every // _SHUFFLED_RUN, np.zeros((1, 3), np.int64)
    free = all(term.precision.constraints is None for term in terms)
    if in_sequence:
        runs = every
    elif terms and free and layout.n_sparse == sum(x.n_levels * x.size for x in terms):
        order = np.argsort(effects[0], kind="stable")
        starts = independent_starts(layout)
        rows = np.searchsorted(effects[0][order], starts)
        share = rows * max(n_rows // BLOCK, 1) // (n_rows + 1)
        chosen = np.unique(share, return_index=True)[1]
        entries = np.searchsorted(layout.column, starts)
        chunks = np.column_stack([rows, starts, entries])[chosen]
        runs = runs + np.searchsorted(chunks[:, 0], every, side="right")
    elif terms:
        codes = max(terms, key=lambda term: term.n_levels).codes
        order = np.argsort(codes.reshape(len(codes), -1)[:, 0], kind="stable")
    chunks = np.vstack([chunks, [n_rows, layout.n_sparse, len(layout.row)]])
    return order.take(np.argsort(runs + (every * (math.sqrt(5) - 1) / 2) % 1)), chunks
