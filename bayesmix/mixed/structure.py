"""One model, checked: all that its samplers and predictions are built from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.data.design.building import Design
from bayesmix.families.base import Family
from bayesmix.mixed.predictors import Predictor, centred_terms
from bayesmix.priors.blocks import Component, Table, Values, own_values
from bayesmix.priors.stated import Stated
from bayesmix.terms.base import Term
from bayesmix.terms.series import Residuals
from bayesmix.terms.written import Written


@dataclass(frozen=True, eq=False)
class Parts:
    """A family, and a predictor or a constant for each of its parameters."""

    family: Family
    mean: Predictor
    others: Mapping[str, Predictor]
    """For each of the family's own parameters that its density takes by row, in their order."""
    constants: Component
    """The rest of those."""

    @classmethod
    def assemble(
        cls, family: Family, mean: Predictor, others: Mapping[str, Predictor], priors: object
    ) -> "Parts":
        """Give every parameter the prior stated for its label, or its class, or a default."""
        constants = Component(*(own.block() for own in family.parameters if not own.by_row))
        unchosen = cls(family, mean, others, constants)
        stated = Stated(priors, unchosen.table.labels)
        for component in unchosen.table.components:
            component.choose_priors(stated)
        stated.check_all_used(family.name)
        return replace(unchosen)

    @property
    def design(self) -> Design:
        return self.mean.design

    @property
    def by_row(self) -> list[Predictor]:
        """The predictors that the family's density takes."""
        return [self.mean, *self.others.values()]

    @property
    def predictors(self) -> list[Predictor]:
        return [*self.by_row, *self.mean.scales.values()]

    @property
    def terms(self) -> list[Term]:
        return list(dict.fromkeys(term for each in self.predictors for term in each.terms))

    @property
    def written(self) -> list[Written]:
        return [piece for each in self.by_row for piece in each.written]

    @cached_property
    def residuals(self) -> Residuals | None:
        """Their correlation, if they have one."""
        return next((x for x in self.mean.pieces if isinstance(x, Residuals)), None)

    @cached_property
    def owners(self) -> dict[Term, list[int]]:
        """For each term of `by_row`, the predictor on which each of its columns loads."""
        titles = [each.title for each in self.by_row]
        return {
            term: [titles.index(title) for title in term.owners(each.title)]
            for each in self.by_row
            for term in each.terms
        }

    def centred(self) -> "Parts":
        """In centred columns, whatever the priors are on."""
        terms = centred_terms(self.terms)
        others = {name: each.centred(terms) for name, each in self.others.items()}
        return replace(self, mean=self.mean.centred(terms), others=others)

    @cached_property
    def table(self) -> Table:
        components = [each for predictor in self.predictors for each in predictor.components()]
        first = [own.name for own in (self.family.level, *self.family.parameters) if own]
        return Table(dict.fromkeys([*components, self.constants]), first)

    @property
    def cautions(self) -> list[str]:
        found = [x for each in self.table.components for x in each.cautions]
        collinear = [
            x.title for x in self.others.values() if x.design is not self.design and x.aliased.any()
        ]
        found += [
            f"The columns for {x} are collinear, so the prior decides them." for x in collinear
        ]
        return list(dict.fromkeys(found))

    def undecided_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Mark the mean's columns that are collinear, and those with separation."""
        return self.mean.aliased, self.family.separated(self.design.rows.fixed)

    def coords(self) -> dict[str, list[str]]:
        """The labels along each dimension."""
        return self.table.coords() | {k: v for term in self.terms for k, v in term.coords.items()}

    def dataset(self, named: Mapping[str, Floats], effects: Sequence[np.ndarray]) -> xr.Dataset:
        """Label reported draws, shaped (chain, draw, ...). `effects` may be empty."""
        variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        for name in self.table.variables:
            dims, values = self.table.dims(name), named[name]
            variables[name] = (
                ("chain", "draw", *dims),
                values if dims else values.reshape(values.shape[:2]),
            )
        for term, values in zip(self.terms, effects, strict=False):
            variables[term.variable] = ("chain", "draw", *term.dims), values
        used = {dim for dims, _ in variables.values() for dim in dims}
        chains, draws = next(iter(variables.values()))[1].shape[:2]
        coords = {dim: labels for dim, labels in self.coords().items() if dim in used}
        numbers = {"chain": np.arange(chains), "draw": np.arange(draws)}
        return xr.Dataset(variables, numbers | coords)

    def report(self, free: Values, effects: Sequence[np.ndarray]) -> xr.Dataset:
        """From a sampler's free values and effects to a fit's draws."""
        shown = [term.report_effects(x) for term, x in zip(self.terms, effects, strict=False)]
        return self.dataset(self.table.report(np, free), shown)

    def draw_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """Independent draws of every parameter and effect, as one chain."""
        drawn = [x[None] for each in self.table.components for x in each.draw(draws, rng)]
        free = dict(zip(self.table.blocks, drawn, strict=True))
        effects = [
            term.effects(np, own_values(term, free), term.draw_standard(draws, rng)[None])
            for term in self.terms
        ]
        return self.report(free, effects)

    def log_prior(self, draws: xr.Dataset) -> Floats:
        free = self.table.unreport(draws)
        return np.ravel(
            sum(each.log_prior(own_values(each, free)) for each in self.table.components)
        )
