"""The labels that users see, and the plain names under which draws are stored."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bayesmix.data.design import Design
from bayesmix.data.terms import GroupTerm
from bayesmix.mixed.family import Family
from bayesmix.mixed.submodels import Submodel
from bayesmix.results.protocol import EffectVariable

DIMENSIONS = {
    "beta": "coefficient",
    "threshold": "boundary",
    "sd": "sd_label",
    "cor": "cor_label",
}
"""The vector parameters. A family's other parameters, and a submodel's SD, are scalars."""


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
    def effect_variable(self) -> EffectVariable:
        return EffectVariable(self.term.group, self.variable, self.term.levels, self.term.terms)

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


@dataclass(frozen=True, eq=False)
class SubmodelNames:
    """The names that belong to one model of an SD or a dispersion."""

    model: Submodel
    stem: str
    strata: TermNames | None

    @property
    def beta(self) -> str:
        return f"{self.stem}_beta"

    @property
    def sd(self) -> str:
        return f"{self.stem}_sd"


class Names:
    """Every label and dimension of one model."""

    def __init__(self, design: Design, family: Family, submodels: Sequence[Submodel] = ()) -> None:
        self._stems: set[str] = set()
        self.terms = [TermNames(term, self._stem(term.group)) for term in design.groups]
        self.submodels = [self._name_submodel(model) for model in submodels]
        own = [dispersion.name for dispersion in family.dispersions]
        # Thresholds take the intercept's place.
        shown = design.fixed_labels[1:] if family.thresholds else design.fixed_labels
        taken = [*own, "threshold"] if family.thresholds else own
        taken = taken + [label for model in submodels for label in model.labels]
        every: dict[str, list[str]] = {
            "beta": [f"`{label}`" if label in taken else label for label in shown],
            "threshold": list(family.thresholds),
            "sd": [label for term in self.terms for label in term.sds],
            "cor": [label for term in self.terms for label in term.correlations],
            **{name: [name] for name in own},
        }
        self.dimensions = dict(DIMENSIONS)
        for names in self.submodels:
            every[names.beta] = names.model.labels
            every[names.sd] = names.strata.sds if names.strata else []
            self.dimensions[names.beta] = f"{names.stem}_coefficient"
        self.parameters = {variable: labels for variable, labels in every.items() if labels}

    @property
    def with_effects(self) -> list[TermNames]:
        """The group terms, and then the pooled strata of each submodel."""
        return [*self.terms, *(names.strata for names in self.submodels if names.strata)]

    def coords(self) -> dict[str, list[str]]:
        """The labels along each dimension."""
        dims = self.dimensions
        coords = {dims[name]: labels for name, labels in self.parameters.items() if name in dims}
        for names in self.with_effects:
            coords[names.dims[0]] = list(names.term.level_labels)
            coords[names.dims[1]] = list(names.term.terms)
        return coords

    def _name_submodel(self, model: Submodel) -> SubmodelNames:
        stem, strata = self._stem(model.title), model.strata
        pooled = TermNames(strata, self._stem(f"{stem} {strata.group}")) if strata else None
        return SubmodelNames(model, stem, pooled)

    def _stem(self, text: str) -> str:
        plain = "_".join(re.findall(r"[A-Za-z0-9]+", text))[:60] or "group"
        candidates = itertools.chain([plain], (f"{plain}_{k}" for k in itertools.count(2)))
        stem = next(stem for stem in candidates if stem not in self._stems)
        self._stems.add(stem)
        return stem
