"""The methods that models with group effects have in common."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Floats, Seed
from bayesmix.data.design import Design
from bayesmix.errors import warn
from bayesmix.mixed import sampling
from bayesmix.mixed.coding import free_variables
from bayesmix.mixed.prediction import Predictions, covariance_roots
from bayesmix.mixed.structure import Parts
from bayesmix.results.display import Displayed
from bayesmix.results.fit import SomeFit
from bayesmix.results.fitting import Checkpoint, fit_from_draws, fit_model
from bayesmix.results.hand_off import sealed
from bayesmix.results.prediction import simulate_responses
from bayesmix.results.protocol import Effects, EffectVariable, Observed
from bayesmix.steps.options import SamplingOptions, recorded_seed, require_count
from bayesmix.steps.sampled import Sampled, compiled_or_nuts

if TYPE_CHECKING:
    import pymc as pm

    from bayesmix.results.protocol import Model


class GroupedModel(Displayed, Generic[SomeFit]):
    """Fitting, for any model with group effects. A subclass completes `results.protocol.Model`."""

    fit_class: type[SomeFit]
    _cautions: list[str]

    @abstractmethod
    def _sample(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled: ...

    @abstractmethod
    def sample_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """Independent draws of every parameter and effect, as one chain."""

    @abstractmethod
    def specification(self) -> dict[str, Any]:
        """The arguments that rebuild this model from its data."""

    def with_data(self, data: Any) -> Self:
        """Build the same model on other rows. Default priors and transforms follow those."""
        return cast(Self, cast(Any, type(self))(data=data, **self.specification()))

    def fit(
        self,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        seed: Seed = None,
        sampler: str = "auto",
        progress: bool = True,
        *,
        store_effects: bool = True,
        thin_effects: int = 1,
        checkpoint: Checkpoint = None,
        checkpoint_every: float = 60.0,
    ) -> SomeFit:
        """Draw from the exact posterior.

        Parameters
        ----------
        draws, tune : int
            Kept and warm-up iterations of each chain. Warm-up has a default for each sampler.
        chains, cores : int
            The draws for a seed do not depend on `cores`, which defaults to all.
        seed : int or numpy.random.Generator, optional
        sampler : {"auto", "laplace", "nuts"}
            "auto" takes the compiled kernel, and announces it if it must fall back on NUTS.
        progress : bool
            Show a progress bar when sampling takes long.
        store_effects, thin_effects : bool, int
            Save memory by storing the group effects at no draws, or at every k-th.
        checkpoint : path, optional
            A file to which the draws so far are saved, about every `checkpoint_every` seconds
            and at the end. If it exists, the fit goes on from it.
        """
        sizes = draws, tune, chains, cores
        options = SamplingOptions(
            *sizes, sampler, progress, store_effects, thin_effects, checkpoint_every
        )
        return cast(SomeFit, fit_model(cast("Model", self), options, seed, checkpoint))

    def from_draws(self, idata: Any) -> SomeFit:
        """Make a fit from the draws that any sampler made of `pymc`, with any changes to it."""
        return cast(SomeFit, fit_from_draws(cast("Model", self), idata))

    def sample_posterior(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        model = cast("Model", self)
        options.require_sampler(("auto", "laplace", "nuts"))
        options.check_size(
            sum(map(len, model.parameters.values())),
            sum(len(term.levels) * len(term.terms) for term in model.effect_variables),
        )
        for caution in self._cautions:
            warn(caution)
        return self._sample(options, rng)

    def prior_predictive(self, draws: int = 1000, seed: Seed = None) -> xr.DataArray:
        """Simulate the response from the priors alone, as (chain, draw, row)."""
        require_count("draws", draws, 1)
        rng = np.random.default_rng(recorded_seed(seed))
        prior = self.sample_prior(draws, rng)
        return simulate_responses(cast("Model", self), prior, None, "include", rng)


class MixedModel(GroupedModel[SomeFit]):
    """A model with a linear predictor. A subclass sets these attributes."""

    _parts: Parts
    _specification: dict[str, Any]

    @cached_property
    def pymc(self) -> "pm.Model":
        """The PyMC model, for sampling or extending by hand. See also `from_draws`."""
        from bayesmix.mixed.pymc_model import build_pymc_model

        return sealed(build_pymc_model(self._parts))

    def free_variables(self, draws: xr.Dataset) -> xr.Dataset:
        return free_variables(self._parts, draws)

    def stored_draws(self, posterior: xr.Dataset) -> xr.Dataset:
        names = self._parts.names
        return posterior[[*names.parameters, *(term.variable for term in names.with_effects)]]

    def _sample(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        return compiled_or_nuts(
            options.sampler,
            partial(sampling.sample_compiled, self._parts, options, rng),
            partial(sampling.sample_with_nuts, self._parts, options, rng),
        )

    def sample_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        return sampling.sample_prior(self._parts, draws, rng)

    def simulated(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        """The model with the same priors, and a response simulated from one draw."""
        family = self._parts.family
        predictions = self.predictive(draw, None, "include", rng)
        values = predictions.simulate(np.arange(len(family.values)), rng)[0]
        model = copy(self)
        vars(model).pop("pymc", None)
        model._parts, model._cautions = replace(self._parts, family=family.with_values(values)), []
        return model

    def log_prior(self, draws: xr.Dataset) -> Floats:
        """Of each draw, up to a constant, without the group effects' own distribution."""
        return sampling.log_prior(self._parts, draws)

    def effect_roots(self, draws: xr.Dataset) -> dict[str, Floats]:
        """For each term with independent levels, a square root of their covariance."""
        parts = self._parts
        related = {*parts.precisions, *parts.design.loadings}
        pairs = zip(parts.names.terms, covariance_roots(parts, draws), strict=True)
        return {names.variable: root for names, root in pairs if names.term.group not in related}

    @property
    def ratios(self) -> dict[str, str]:
        """The coefficients that are logarithms of ratios, and of which kind."""
        design, family = self._parts.design, self._parts.family
        kinds = {
            "logit": "odds ratio",
            "log": "rate ratio" if family.kind == "count" else "mean ratio",
        }
        if not family.thresholds:
            kinds["cloglog"] = "hazard ratio"
        labels = self.parameters.get("beta", [])[design.has_intercept and not family.thresholds :]
        kind = kinds.get(family.link.name)
        # Without an intercept, a factor's coefficients are levels and not comparisons.
        return dict.fromkeys(labels, kind) if kind and design.has_intercept else {}

    @property
    def designs(self) -> Sequence[Design]:
        """Every formula of the model, evaluated; the one with the response comes first."""
        return self._parts.design, *(names.model.design for names in self._parts.names.submodels)

    @property
    def fitted_data(self) -> pd.DataFrame:
        """`data` without any dropped rows."""
        return self._parts.design.kept

    @property
    def data(self) -> pd.DataFrame:
        """The columns that the model uses."""
        return self._parts.design.data

    @property
    def parameters(self) -> Mapping[str, Sequence[str]]:
        """From each variable of the posterior to the labels of its elements."""
        return self._parts.names.parameters

    @property
    def effect_variables(self) -> Sequence[EffectVariable]:
        """Where the posterior holds each group term's effects."""
        return [names.effect_variable for names in self._parts.names.with_effects]

    def specification(self) -> dict[str, Any]:
        """The arguments that rebuild this model from its data."""
        return dict(self._specification)

    def observed(self) -> Observed:
        """The response, as the family read it."""
        design, family = self._parts.design, self._parts.family
        return Observed(
            name=str(family.response.columns[0].name),
            kind=family.kind,
            values=family.values,
            trials=family.trials if family.kind == "binomial" else None,
            categories=family.categories,
            scores=family.scores.tolist(),
            groups={
                term.group: pd.Categorical.from_codes(rows.codes, pd.Index(term.level_labels))
                for term, rows in zip(design.groups, design.rows.groups, strict=True)
            },
        )

    def predictive(
        self,
        draws: xr.Dataset,
        new: pd.DataFrame | None,
        effects: Effects,
        rng: np.random.Generator,
    ) -> Predictions:
        """The response's distribution in new or fitted rows, given each draw."""
        return Predictions(self._parts, draws, new, effects, rng)
