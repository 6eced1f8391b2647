"""The labels that users see, and the plain names under which draws are stored."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bayesmix.data.design import Design
from bayesmix.data.terms import GroupTerm
from bayesmix.glmm.families.base import Family

DIMENSIONS = {
    "beta": "coefficient",
    "threshold": "boundary",
    "sd": "sd_label",
    "cor": "cor_label",
}
"""The vector parameters. A family's other parameters are scalars."""


@dataclass(frozen=True, eq=False)
class TermNames:
    """The names that belong to one group term."""

    term: GroupTerm
    stem: str
    """Safe in PyMC and netCDF, whatever the user called the factor."""

    @property
    def variable(self) -> str:
        return f"effects_{self.stem}"

    @property
    def dims(self) -> tuple[str, str]:
        return f"{self.stem}_level", f"{self.stem}_term"

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The correlated effects, as (earlier, later), in the order of their labels."""
        return list(itertools.combinations(range(len(self.term.terms) * self.term.correlated), 2))

    @property
    def sds(self) -> list[str]:
        return [f"sd({name}|{self.term.group})" for name in self.term.terms]

    @property
    def correlations(self) -> list[str]:
        names = self.term.terms
        return [f"cor({names[i]},{names[j]}|{self.term.group})" for i, j in self.pairs]


class Names:
    """Every label and dimension of one model."""

    def __init__(self, design: Design, family: Family) -> None:
        self.terms = _name_terms(design.groups)
        own = [dispersion.name for dispersion in family.dispersions]
        # Thresholds take the intercept's place.
        shown = design.fixed_labels[1:] if family.thresholds else design.fixed_labels
        taken = [*own, "threshold"] if family.thresholds else own
        every: dict[str, list[str]] = {
            "beta": [f"`{label}`" if label in taken else label for label in shown],
            "threshold": list(family.thresholds),
            "sd": [label for term in self.terms for label in term.sds],
            "cor": [label for term in self.terms for label in term.correlations],
            **{name: [name] for name in own},
        }
        self.parameters = {variable: labels for variable, labels in every.items() if labels}

    def coords(self) -> dict[str, list[str]]:
        """The labels along each dimension."""
        coords = {DIMENSIONS[v]: labels for v, labels in self.parameters.items() if v in DIMENSIONS}
        for names in self.terms:
            coords[names.dims[0]] = list(names.term.level_labels)
            coords[names.dims[1]] = list(names.term.terms)
        return coords


def _name_terms(terms: Sequence[GroupTerm]) -> list[TermNames]:
    named: list[TermNames] = []
    for term in terms:
        plain = "_".join(re.findall(r"[A-Za-z0-9]+", term.group))[:60] or "group"
        candidates = itertools.chain([plain], (f"{plain}_{k}" for k in itertools.count(2)))
        taken = {names.stem for names in named}
        named.append(TermNames(term, next(stem for stem in candidates if stem not in taken)))
    return named
