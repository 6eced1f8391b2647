"""Whether one model is a special case of another, judged from their columns and not their names."""

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.design.identification import spans
from bayesmix.data.formula.syntax import column_names
from bayesmix.families.base import Family
from bayesmix.mixed.predictors import Predictor
from bayesmix.mixed.structure import Parts
from bayesmix.terms.base import Term
from bayesmix.terms.groups import GroupEffects
from bayesmix.terms.joint import JointEffects
from bayesmix.terms.written import Written


def _blocks(term: Term) -> list[Floats]:
    """The sets of columns whose effects have a free covariance matrix."""
    values = term.fitted.values
    return [values] if term.pairs or term.fitted.codes.ndim > 1 else list(values.T[..., None])


def _same_levels(one: Term, other: Term) -> bool:
    if not (isinstance(one, GroupEffects) and isinstance(other, GroupEffects)):
        return False
    if isinstance(one, JointEffects) and not (
        isinstance(other, JointEffects) and set(one.terms) <= set(other.terms)
    ):
        return False
    first, second = one.fitted.codes, other.fitted.codes
    if one.independent and other.independent:
        pairs = np.unique(first * len(other.levels) + second)
        return len(pairs) == len(np.unique(first)) == len(np.unique(second))
    alike = np.array_equal(first, second) and len(one.levels) == len(other.levels)
    return alike and not (one.between_levels - other.between_levels).count_nonzero()


def _holds(large: Term, columns: Floats) -> bool:
    if large.fitted.codes.ndim > 1:
        return np.array_equal(large.fitted.values, columns)
    return any(spans(block, columns) for block in _blocks(large))


def _same_call(one: Written, other: Written) -> bool:
    names = [x for x in column_names(one.arguments.call) if x in one.setting.design.kept]
    if (one.name, type(one)) != (other.name, type(other)):
        return False
    maps = [[x.to_json() for x in own.setting.maps.values()] for own in (one, other)]
    first, second = (own.setting.design.kept[names] for own in (one, other))
    return first.equals(second) and (maps[0] == maps[1] or not hasattr(one, "map"))


def _contains(large: Predictor | None, small: Predictor) -> bool:
    if large is None:
        return not small.pieces and not np.ptp(small.design.rows.fixed, axis=0).any()
    shift = small.design.rows.offset - large.design.rows.offset
    return (
        spans(large.design.rows.fixed, np.column_stack([small.design.rows.fixed, shift]))
        and all(_contains(large.scales.get(group), own) for group, own in small.scales.items())
        and all(any(_same_call(piece, other) for other in large.written) for piece in small.written)
        and all(
            any(_same_levels(term, other) and _holds(other, block) for other in large.terms)
            for term in small.terms
            if not isinstance(term, Written)
            for block in _blocks(term)
        )
    )


def _known(family: Family) -> float | None:
    return getattr(family, "known_sigma", None)


def nests(large: Parts, small: Parts) -> bool:
    one, other = large.family, small.family
    return (
        (one.name, one.link) == (other.name, other.link)
        and np.array_equal(one.trials, other.trials)
        and one.known.keys() == other.known.keys()
        and all(np.array_equal(values, other.known[name]) for name, values in one.known.items())
        and (len(one.parameters) > len(other.parameters) or _known(one) == _known(other))
        and _contains(large.mean, small.mean)
        and all(_contains(large.others.get(name), own) for name, own in small.others.items())
    )
