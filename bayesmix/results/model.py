"""The methods that all four models have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import recorded_seed, require_count
from bayesmix.arrays import Floats, Seed
from bayesmix.data.design.building import Design
from bayesmix.errors import warn
from bayesmix.posterior.display import describe_html, describe_text
from bayesmix.posterior.prediction import simulate_responses
from bayesmix.posterior.protocol import Description, Model, Panel
from bayesmix.results.fit import SomeFit
from bayesmix.results.fitting import Checkpoint, fit_from_draws, fit_model
from bayesmix.results.hand_off import sealed
from bayesmix.running.options import DRAWS, SamplingOptions
from bayesmix.running.sampled import Sampled


class BaseModel(ABC, Generic[SomeFit]):
    """Fitting, copying and display. A subclass completes `posterior.protocol.Model`."""

    fit_class: type[SomeFit]
    _cautions: Sequence[str]
    _specification: dict[str, Any]

    @abstractmethod
    def _sample(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled: ...

    @abstractmethod
    def sample_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """Independent draws of every parameter and effect, as one chain."""

    @abstractmethod
    def _build_pymc(self) -> Any: ...

    @abstractmethod
    def describe(self) -> Description: ...

    @property
    @abstractmethod
    def designs(self) -> Sequence[Design]:
        """Every formula of the model, evaluated; the one with the response comes first."""

    @cached_property
    def pymc(self) -> Any:
        """The PyMC model, for sampling or extending by hand. See also `from_draws`."""
        return sealed(self._build_pymc())

    @property
    def data(self) -> pd.DataFrame:
        """The columns that the model uses."""
        return self.designs[0].data

    @property
    def fitted_data(self) -> pd.DataFrame:
        """`data` without any dropped rows."""
        return self.designs[0].kept

    def specification(self) -> dict[str, Any]:
        """The arguments that rebuild this model from its data."""
        return dict(self._specification)

    @abstractmethod
    def directed_checks(
        self, draws: xr.Dataset, further: pd.DataFrame, rng: np.random.Generator
    ) -> Any:
        """As in `posterior.protocol.Model`."""

    def restated(self) -> dict[str, Any]:
        """The same, without what would not suit another formula."""
        return self.specification()

    def as_saved(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """This model's specification, under the defaults of an earlier release's checkpoint."""
        return self.specification() | {"conventions": saved.get("conventions")}

    def report_sections(self, draws: xr.Dataset) -> Sequence[Panel]:
        """The parts of the report that only this kind of model has."""
        return ()

    def doubts(self, draws: xr.Dataset) -> Sequence[str]:
        """What a reader of these posterior draws should be warned of."""
        return ()

    def fingerprint(self) -> Floats:
        """Empty, unless the model calls Python functions."""
        return np.empty(0)

    def with_data(self, data: Any) -> Self:
        """Build the same model on other rows. Default priors and transforms follow those."""
        return cast(Self, cast(Any, type(self))(data=data, **self.specification()))

    def fit(
        self,
        draws: int | None = None,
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
        draws : int, optional
            The draws kept from each chain. By default 1,000; and if those have not converged,
            the chains go on and keep 1,000 that lie further apart, up to one in 16.
        tune : int, optional
            The warm-up iterations of each chain. Each sampler has a default.
        chains : int
            The number of chains. Comparing them shows whether the sampler has converged.
        cores : int, optional
            How many chains run at once; by default as many as fit. It does not change the draws.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        sampler : {"auto", "laplace", "nuts"}
            "auto" takes the compiled kernel, and announces it if it must fall back on NUTS.
        progress : bool
            Show a progress bar when sampling takes long.
        store_effects : bool
            False saves memory, by storing no group effects.
        thin_effects : int
            Store the group effects only at every k-th draw.
        checkpoint : path, optional
            A file to which the draws so far are saved, about every `checkpoint_every` seconds
            and at the end. If it exists, the fit goes on from it.
        """
        sizes = DRAWS if draws is None else draws, tune, chains, cores
        options = SamplingOptions(
            *sizes, sampler, progress, store_effects, thin_effects, checkpoint_every
        )
        return cast(SomeFit, fit_model(cast(Model, self), options, seed, checkpoint, draws is None))

    def from_draws(self, idata: Any) -> SomeFit:
        """Make a fit from the draws that any sampler made of `pymc`, with any changes to it."""
        return cast(SomeFit, fit_from_draws(cast(Model, self), idata))

    def sample_posterior(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        model = cast(Model, self)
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
        return simulate_responses(cast(Model, self), prior, None, "include", rng)

    def __repr__(self) -> str:
        return describe_text(self.describe())

    def _repr_html_(self) -> str:
        return describe_html(self.describe())

    def __getstate__(self) -> dict[str, object]:
        """A copy builds its own PyMC model."""
        return {name: value for name, value in vars(self).items() if name != "pymc"}
