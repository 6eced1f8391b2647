"""Whether to move all effects at once, or crossed factors in turn.

Costs are rough nanoseconds, judged by size: with measured times a seed would not fix the draws.
"""

from collections.abc import Sequence

import numpy as np

from bayesmix.engine.latent import EffectTerm, LatentModel

LEAST_GLIDING = 5
"""From this many, a block's SDs and correlations follow their gradient."""
# So few effects cost little beside any factor.
_FEW_EFFECTS = 24

Terms = Sequence[EffectTerm]


def factorisations(terms: Terms) -> int:
    """About how many a sweep takes."""
    return 2 if sum(len(term.parameters) for term in terms) < LEAST_GLIDING else 16


def pass_cost(model: LatentModel) -> float:
    columns = sum(term.values.shape[1] for term in model.terms)
    return float(model.offset.size * (3 + columns))


def _count(terms: Terms) -> int:
    return sum(term.n_levels * term.size for term in terms)


def _nested(fine: EffectTerm, coarse: EffectTerm) -> bool:
    if fine.codes.ndim > 1 or coarse.codes.ndim > 1:
        return False
    parent = np.zeros(fine.n_levels, coarse.codes.dtype)
    parent[fine.codes] = coarse.codes
    return np.array_equal(parent[fine.codes], coarse.codes)


def _factors(terms: Terms) -> list[list[EffectTerm]]:
    """Nested terms stay together, since they fill nothing in. The largest set comes first."""
    found: list[list[EffectTerm]] = []
    for term in sorted(terms, key=lambda term: -term.n_levels):
        home = next((own for own in found if _nested(own[0], term)), None)
        if home is None:
            found.append(home := [])
        home.append(term)
    return sorted(found, key=_count, reverse=True)


def split_terms(model: LatentModel) -> list[Terms]:
    """The terms of each block, with the largest block last."""
    terms = model.sparse_terms
    if len(terms) < 2 or model.links or any(term.scale for term in terms):
        return [terms]
    largest, *others = _factors(terms)
    largest += [term for own in others if _count(own) <= _FEW_EFFECTS for term in own]
    blocks = [*(own for own in others[::-1] if _count(own) > _FEW_EFFECTS), largest]
    # Together, the smaller factors become dense, and so may their links to the largest.
    dense, width = _count(terms) - _count(largest), sum(term.size for term in largest)
    linked = min(dense, model.offset.shape[1] / largest[0].n_levels * width)
    fill = _count(largest) * min(0.6 * linked**2, 0.035 * dense**2 + 3 * width * dense)
    together = factorisations(terms) * (fill + 0.012 * dense**3 + 4 * dense**2)
    passes = 1 if model.likelihood.rows is None else 5
    apart = len(blocks) * passes * pass_cost(model)
    return [*blocks] if len(blocks) > 1 and together > 2 * apart else [terms]
