"""What `CoxPotts` asks of each kind of partition, and what is asked of it."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.coxpotts.evidence import ClusterEvidence
from bayesmix.coxpotts.laws import Membership, Predictions
from bayesmix.coxpotts.settings import Settings
from bayesmix.coxpotts.study import Patients, Study
from bayesmix.posterior.protocol import Effects, Model
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled


class Engine(Protocol):
    """A prior over partitions and their parameters, with its sampler.

    Its draws hold the summary's variables, and `laws.LABELS` and `laws.THETA`.
    """

    @property
    def settings(self) -> Settings:
        """With every choice made. The first use may take pilot runs."""

    @property
    def parameters(self) -> Mapping[str, Sequence[str]]: ...

    def facts(self) -> dict[str, str]: ...

    def priors(self) -> dict[str, str]: ...

    def sample(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled: ...

    def sample_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset: ...

    def log_prior(self, draws: xr.Dataset) -> Floats: ...

    def for_study(self, study: Study) -> "Engine":
        """With the same settings and priors, for other outcomes of the same patients."""

    def membership(self, draws: xr.Dataset, points: Floats | None) -> Membership:
        """For new rows at these points; or, given None, each fitted row given the others."""

    def extend(self, rows: Patients) -> Patients:
        """Add any further columns that the parameters act on."""

    @property
    def evidence(self) -> ClusterEvidence | None:
        """For clusters, if pilot runs can give it."""

    def pymc(self) -> Any: ...

    def free_variables(self, draws: xr.Dataset) -> xr.Dataset:
        """See `posterior.protocol.Model`."""

    def stored_draws(self, posterior: xr.Dataset) -> xr.Dataset:
        """See `posterior.protocol.Model`."""


class SurvivalModel(Model, Protocol):
    """What a fit and its checks ask of `CoxPotts`."""

    _study: Study
    _engine: Engine

    def one_cluster(self, *, flexible: bool = False) -> "SurvivalModel": ...

    def predictive(
        self, draws: xr.Dataset, new: Any, effects: Effects, rng: np.random.Generator
    ) -> Predictions: ...
