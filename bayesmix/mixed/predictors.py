"""One parameter's formula: its fixed columns, its offset and its terms."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from bayesmix.data.design.building import Design
from bayesmix.data.design.identification import examine_columns
from bayesmix.errors import InputError
from bayesmix.families.base import Auxiliary
from bayesmix.mixed.coefficients import Anchored, Coefficients
from bayesmix.priors.blocks import Component
from bayesmix.priors.defaults import Defaults, default_prior, half_normal
from bayesmix.terms.base import TERMS, Setting, Term
from bayesmix.terms.groups import GroupEffects
from bayesmix.terms.joint import JointEffects
from bayesmix.terms.monotonic import Monotonic
from bayesmix.terms.related import RelatedEffects
from bayesmix.terms.written import Written
from bayesmix.transforms import LINKS


@dataclass(frozen=True, eq=False)
class Predictor:
    """A linear predictor of the mean, of another parameter, or of the log of a term's SDs."""

    title: str
    coefficients: Coefficients
    pieces: Sequence[Component]
    """Its terms, monotonic effects and correlated residuals, in the formula's order."""
    scales: Mapping[str, "Predictor"] = field(default_factory=dict)
    """From a grouping factor to the predictor of the log of a factor on its effects."""

    @property
    def design(self) -> Design:
        return self.coefficients.design

    @cached_property
    def terms(self) -> list[Term]:
        return [piece for piece in self.pieces if isinstance(piece, Term)]

    @cached_property
    def monotonic(self) -> list[Monotonic]:
        return [piece for piece in self.pieces if isinstance(piece, Monotonic)]

    @cached_property
    def written(self) -> list[Written]:
        return [piece for piece in self.pieces if isinstance(piece, Written)]

    @cached_property
    def aliased(self) -> np.ndarray:
        return examine_columns(self.design.rows.fixed).aliased

    def components(self) -> Iterator[Component]:
        yield self.coefficients
        yield from self.pieces

    def centred(self, terms: Mapping[Term, Term] | None = None) -> "Predictor":
        """In centred columns, whatever the priors are on. `terms` gives each term's stand-in."""
        terms = terms or centred_terms(self.terms)
        own = [terms[x] if isinstance(x, Term) else x for x in self.pieces]
        scales = {group: scale.centred() for group, scale in self.scales.items()}
        return replace(self, coefficients=self.coefficients.centred(), pieces=own, scales=scales)


def centred_terms(terms: Sequence[Term]) -> dict[Term, Term]:
    return {x: x.centred() if isinstance(x, GroupEffects) else copy(x) for x in terms}


def make_terms(
    setting: Setting, precisions: Mapping[str, sparse.csr_array] = {}
) -> list[Component]:
    """The design's group terms, with any known precisions, and then those written as calls."""
    setting = replace(setting, lines=[])
    terms: list[Component] = [
        RelatedEffects(number, setting, precisions[term.group])
        if term.group in precisions
        else GroupEffects(number, setting)
        for number, term in enumerate(setting.design.groups)
    ]
    for call in setting.design.calls:
        made = TERMS[call.bare_function](call, setting)
        terms += [made] if isinstance(made, Component) else made
    return terms


def anchored_predictor(
    title: str, design: Design, base: Auxiliary | None, defaults: Defaults, like: Setting
) -> Predictor:
    """A predictor that is reported as changes from a base value."""
    setting = Setting(design, defaults, like.stems, title, like.stems(title), maps=like.maps)
    return Predictor(title, Anchored(setting, base), make_terms(setting))


def formula_predictor(parameter: Auxiliary, design: Design, like: Setting) -> Predictor:
    """A family's parameter that has a formula of its own."""
    typical = float(LINKS[parameter.link].forward(np.array(parameter.start)))
    classes = f"{parameter.name}_beta", "sd"
    of_level, width = parameter.widths
    intercept, sd = default_prior("Normal", of_level, typical), partial(half_normal, width)
    defaults = Defaults(intercept, width, sd, 0.3, classes, spread=width)
    setting = Setting(design, defaults, like.stems, parameter.name, maps=like.maps)
    return Predictor(parameter.name, Coefficients(setting), make_terms(setting))


def join_keyed_terms(predictors: Sequence[Predictor]) -> list[Predictor]:
    """Put one term in place of all those with the same key and grouping factor."""
    members: dict[tuple[str, str], list[tuple[str, GroupEffects]]] = {}
    for predictor in predictors:
        for term in predictor.terms:
            if isinstance(term, GroupEffects) and term.key:
                members.setdefault((term.key, term.group), []).append((predictor.title, term))
    joined: dict[Component, Component] = {}
    for (key, group), own in members.items():
        if len(own) == 1:
            continue
        if group in predictors[0].scales or not all(term.independent for _, term in own):
            raise InputError(f"Terms with | {key} | {group} take no scale= or known covariance.")
        joined |= dict.fromkeys((term for _, term in own), JointEffects(own))
    return [
        replace(each, pieces=list(dict.fromkeys(joined.get(term, term) for term in each.pieces)))
        for each in predictors
    ]
