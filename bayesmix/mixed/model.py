"""The methods that models with linear predictors have in common."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.building import Design
from bayesmix.data.design.neighbours import Neighbours
from bayesmix.data.formula.syntax import Call, Node
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError
from bayesmix.mixed.coding import free_variables
from bayesmix.mixed.coefficients import Anchored
from bayesmix.mixed.compiled import Compiled
from bayesmix.mixed.correlated import predictions_of
from bayesmix.mixed.prediction import MEAN, Focus, Predictions
from bayesmix.mixed.predictors import Predictor
from bayesmix.mixed.sections import term_doubts
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.protocol import Effects, EffectVariable, Observed
from bayesmix.results.fit import SomeFit
from bayesmix.results.model import BaseModel
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled, compiled_or_nuts
from bayesmix.terms.maps import Spatial


class MixedModel(BaseModel[SomeFit]):
    """A model with a linear predictor. A subclass sets these attributes."""

    _parts: Parts
    kind: ClassVar[str]
    _maps: Mapping[str, Neighbours]
    _focus = Focus()

    def specification(self) -> dict[str, Any]:
        """The arguments that rebuild this model from its data."""
        maps = {name: own.to_json() for name, own in self._maps.items()}
        return super().specification() | ({"neighbours": maps} if maps else {})

    def _require_used_maps(self) -> None:
        used = [piece.key for piece in self._parts.written if isinstance(piece, Spatial)]
        for name in self._maps.keys() - set(used):
            raise InputError(
                f"neighbours names {name!r}, but the formula has no icar({name}) or bym2({name})."
            )

    def _facts_of_terms(self) -> dict[str, str]:
        return {name: text for piece in self._parts.written for name, text in piece.facts().items()}

    def term_uses(self) -> list[tuple[Call, bool, Sequence[Node], Sequence[Node]]]:
        """For each term that is written as a function: whether it is grouped, and `uses`."""
        return [
            (piece.arguments.call, getattr(piece, "grouped", False), *piece.uses())
            for piece in self._parts.written
        ]

    @property
    def series(self) -> Integers | None:
        """Each fitted row's series, if residuals are correlated."""
        if (found := self._parts.residuals) is None:
            return None
        return found.times.points.real.astype(np.int64)[found.times.codes]

    def doubts(self, draws: xr.Dataset) -> Sequence[str]:
        """Where a basis is too small."""
        return term_doubts(self._parts, draws)

    def _build_pymc(self) -> Any:
        from bayesmix.mixed.pymc_model import build_pymc_model

        return build_pymc_model(self._parts)

    def free_variables(self, draws: xr.Dataset) -> xr.Dataset:
        return free_variables(self._parts, draws)

    def stored_draws(self, posterior: xr.Dataset) -> xr.Dataset:
        return posterior[[*self.parameters, *(term.variable for term in self._parts.terms)]]

    def _sample(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        return compiled_or_nuts(
            options.sampler,
            options.earlier,
            lambda: Compiled(self._parts).sample(options, rng),
            partial(self._sample_with_nuts, options, rng),
        )

    def _sample_with_nuts(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        """Run nutpie on a fresh PyMC model, which no user has changed."""
        from bayesmix.running.nuts import sample_model

        built, effects = self._build_pymc(), [t.variable for t in self._parts.terms]
        return sample_model(built, options, rng, list(self.parameters), effects)

    def sample_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        return self._parts.draw_prior(draws, rng)

    def simulated(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        """The model with the same priors, and a response simulated from one draw."""
        family = self._parts.family
        predictions = self.predictive(draw, None, "include", rng)
        values = predictions.simulate(np.arange(len(family.values)), rng)[0]
        model = copy(self)
        model._parts, model._cautions = replace(self._parts, family=family.with_values(values)), []
        return model

    def log_prior(self, draws: xr.Dataset) -> Floats:
        """Of each draw, up to a constant, without the group effects' own distribution."""
        return self._parts.log_prior(draws)

    @property
    def _with_formulas(self) -> list[Predictor]:
        """The mean's predictor, and the others that are not models of strata."""
        first, *others = self._parts.by_row
        return [first, *(each for each in others if not isinstance(each.coefficients, Anchored))]

    def focused(self, parameter: str | None = None, category: int | None = None) -> Self:
        """This model, predicting one parameter, or the probability of one category."""
        family, model = self._parts.family, copy(self)
        names = [MEAN] * (not family.categories or family.kind == "binary")
        names += [own.name for own in family.parameters if not (own.labels or own.title)]
        if parameter is not None and parameter not in names:
            if not names and str(parameter) in family.categories:
                return self.focused(category=list(family.categories).index(str(parameter)))
            raise InputError(
                f"parameter must be one of {listing(names or family.categories)}, "
                f"not {parameter!r}."
            )
        model._focus = Focus(parameter, category)
        return model

    def effect_roots(self, draws: xr.Dataset) -> dict[str, Floats]:
        """For each term with independent levels, a square root of their covariance."""
        terms = [x for each in self._with_formulas for x in each.terms if x.independent]
        return {term.variable: term.contribution(draws, term.fitted, []).root for term in terms}

    @property
    def ratios(self) -> dict[str, str]:
        """The coefficients that are logarithms of ratios, and of which kind."""
        design, kind = self._parts.design, self._parts.family.ratio
        every = (each.coefficients for each in self._parts.by_row)
        labels = [x for own in every if own.variable == "beta" for x in own.labels[1 - own.first :]]
        # Without an intercept, a factor's coefficients are levels and not comparisons.
        return dict.fromkeys(labels, kind) if kind and design.has_intercept else {}

    @property
    def designs(self) -> Sequence[Design]:
        """Every formula of the model, evaluated; the one with the response comes first."""
        return [predictor.design for predictor in self._parts.predictors]

    @property
    def parameters(self) -> Mapping[str, Sequence[str]]:
        """From each variable of the posterior to the labels of its elements."""
        return self._parts.table.labels

    @property
    def effect_variables(self) -> Sequence[EffectVariable]:
        """Where the posterior holds each group term's effects."""
        return [term.effect_variable for term in self._parts.terms]

    def observed(self) -> Observed:
        """The response, as the family read it."""
        family, sets = self._parts.family, self._parts.family.sets
        times, columns = sets if family.kind == "survival" else None, family.response.columns
        return Observed(
            name=str(columns[max(len(columns) - 2, 0) if times else 0].name),
            kind=family.kind,
            values=family.values,
            trials=family.trials if family.kind == "binomial" else None,
            categories=family.categories,
            scores=family.scores.tolist(),
            groups={
                term.group: pd.Categorical.from_codes(rows.codes, pd.Index(term.level_labels))
                for design in (each.design for each in self._with_formulas)
                for term, rows in zip(design.groups, design.rows.groups, strict=True)
                if design is self.designs[0]
                or term.group not in {x.group for x in self.designs[0].groups}
            },
            events=times.events if times else None,
            entry=times.entry if times else None,
            bounds=None if sets is None or (times and sets.only_right) else (sets.low, sets.high),
            weights=family.weights,
        )

    def predictive(
        self,
        draws: xr.Dataset,
        new: pd.DataFrame | None,
        effects: Effects,
        rng: np.random.Generator,
    ) -> Predictions:
        """The response's distribution in new or fitted rows, given each draw."""
        return predictions_of(self._parts, draws, new, effects, rng, self._focus)

    def _posterior_means(self, draws: xr.Dataset, new: pd.DataFrame) -> Floats:
        """With new groups integrated out, so that no row's mean depends on another row."""
        predictions = predictions_of(
            self._parts, draws, new, "known", np.random.default_rng(0), self._focus
        )
        means = np.empty(len(new))
        for rows in blocks(len(new), count_draws(draws)):
            means[rows] = predictions.expected(rows).mean(axis=0)
        return means
