"""Group terms that share a key, as in (1 | p | id): one covariance matrix over all of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from bayesmix.arrays import Floats
from bayesmix.data.design.arrays import GroupRows, GroupTerm, Rows
from bayesmix.data.design.centring import Centring
from bayesmix.errors import InputError
from bayesmix.priors.blocks import Block
from bayesmix.terms.groups import GroupEffects
from bayesmix.terms.levels import Levels


class JointEffects(GroupEffects):
    """Its columns are those of its members, each of which loads on its own predictor."""

    def __init__(self, members: Sequence[tuple[str, GroupEffects]]) -> None:
        self._members, terms = members, [term for _, term in members]
        first, names = terms[0], tuple(name for term in terms for name in term.terms)
        if len(set(names)) < len(names):
            raise InputError(f"The terms with | {first.key} | {first.group} repeat an effect.")
        Levels.__init__(
            self, GroupTerm(first.group, first.levels, first.level_labels, names, True), first.stem
        )
        self.setting, self.key, self.independent = first.setting, first.key, True
        self.fitted = replace(first.fitted, values=np.hstack([x.fitted.values for x in terms]))
        ends = np.cumsum([len(term.terms) for term in terms])
        self._spans = [slice(end - len(x.terms), end) for x, end in zip(terms, ends, strict=True)]
        parts = [term._centring for term in terms]
        far, tied = ([x for own in parts for x in getattr(own, name)] for name in ("far", "tied"))
        self._begin(Centring(linalg.block_diag(*(own.basis for own in parts)), far, tied))

    def _each(self) -> list[tuple[str, GroupEffects, slice]]:
        return [(*member, span) for member, span in zip(self._members, self._spans, strict=True)]

    def units(self, rows: GroupRows | None = None) -> Floats:
        values = self.fitted.values
        return np.concatenate(
            [x.units(replace(x.fitted, values=values[:, at])) for _, x, at in self._each()]
        )

    def sd_block(self, labels: Sequence[str], units: Sequence[float], together: int = 1) -> Block:
        blocks = [term.sd_block(labels[at], units[at], together) for _, term, at in self._each()]
        priors, start = (
            [x for b in blocks for x in getattr(b, name)] for name in ("priors", "start")
        )
        return replace(blocks[0], labels=labels, priors=priors, start=start)

    def owners(self, predictor: str) -> list[str]:
        return [title for title, term in self._members for _ in term.terms]

    def encode_in(self, predictor: str, new: Any, rows: Rows) -> GroupRows:
        values = np.zeros((len(rows.index), len(self.terms)))
        for title, term, at in self._each():
            if title == predictor:
                values[:, at] = (own := term.encode(new, rows)).values
        return replace(own, values=values)
