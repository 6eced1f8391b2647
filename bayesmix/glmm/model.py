"""The GLMM class."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arrays import Seed
from bayesmix.data.design import build_design
from bayesmix.errors import InputError, warn
from bayesmix.glmm import identification, sampling
from bayesmix.glmm.families import make_family
from bayesmix.glmm.families.base import Coding
from bayesmix.glmm.fit import GLMMFit
from bayesmix.glmm.naming import Names
from bayesmix.glmm.prediction import Predictions
from bayesmix.glmm.priors import choose_priors
from bayesmix.glmm.structure import Parts
from bayesmix.results.display import describe_html, describe_text
from bayesmix.results.fit import finish_fit
from bayesmix.results.prediction import simulate_responses
from bayesmix.results.protocol import Description, Effects, EffectVariable, Observed, Section
from bayesmix.steps.latent import UnsupportedError
from bayesmix.steps.options import SamplingOptions, recorded_seed, require_count

if TYPE_CHECKING:
    import pymc as pm


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


class GLMM:
    """A generalised linear mixed model.

    Parameters
    ----------
    formula : str
        In lme4's notation, such as "y ~ x + (x | subject)".
    data : pandas or Polars data frame
    family : str
        gaussian, student_t, bernoulli, binomial, poisson, negative_binomial, gamma,
        exponential or cumulative.
    link : str, optional
        For bernoulli, binomial and cumulative: logit (the default), probit or cloglog.
    priors : dict, optional
        From a label, or a class (beta, sd, cor, sigma), to text such as "Normal(0, 1)".
    missing : {"raise", "drop"}
        What to do with rows that lack a value that the model uses.
    event : label, optional
        The value of a binary response that counts as the event. By default, the later one.
    categories : list, optional
        The values of an ordinal response, from lowest to highest.
    """

    kind: ClassVar[str] = "glmm"
    fit_class: ClassVar[type[GLMMFit]] = GLMMFit

    def __init__(
        self,
        formula: str,
        data: Any,
        family: str = "gaussian",
        link: str | None = None,
        *,
        priors: Mapping[str, str] | None = None,
        missing: str = "raise",
        event: Any = None,
        categories: Sequence[Any] | None = None,
    ) -> None:
        design = build_design(formula, data, missing=missing)
        if design.response is None:
            raise InputError(f'The formula needs a response, as in "y {formula.strip()}".')
        if isinstance(categories, str) or not np.iterable([] if categories is None else categories):
            raise InputError("categories must be a list of labels, from lowest to highest.")
        coding = Coding(
            _plain(event), None if categories is None else list(map(_plain, categories))
        )
        chosen = make_family(family, link, design.response, coding)
        if not (design.fixed_labels or design.groups):
            raise InputError("The formula has no intercept, predictor or group term to fit.")
        if chosen.thresholds and not design.has_intercept:
            raise InputError("An ordinal model's thresholds are its intercept: remove the 0 or -1.")
        names = Names(design, chosen)
        columns = identification.examine_columns(design.rows.fixed)
        stated = {} if priors is None else priors
        self._parts = Parts(
            design, chosen, names, choose_priors(stated, design, chosen, names, columns)
        )
        separated = identification.separated_columns(chosen, design.rows.fixed)
        identification.require_proper(
            design, self._parts.priors.on_columns, columns.aliased | separated
        )
        self._cautions = identification.cautions(design, chosen, columns.aliased, separated)
        self._specification = {
            "formula": formula,
            "family": chosen.name,
            "link": chosen.link.name,
            "priors": {str(key): text for key, text in stated.items()},
            "missing": missing,
            "event": coding.event,
            "categories": coding.categories,
        }

    @cached_property
    def pymc(self) -> "pm.Model":
        """The PyMC model, for sampling or extending by hand. `fit` ignores changes to it."""
        from bayesmix.glmm.pymc_model import build_pymc_model

        return build_pymc_model(self._parts)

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
    ) -> GLMMFit:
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
        """
        options = SamplingOptions(
            draws, tune, chains, cores, sampler, progress, store_effects, thin_effects
        )
        options.check_size(
            sum(map(len, self.parameters.values())),
            sum(len(term.levels) * len(term.terms) for term in self._parts.design.groups),
        )
        seed = recorded_seed(seed)
        for caution in self._cautions:
            warn(caution)
        sampled, notes = self._sample(options, np.random.default_rng(seed))
        return finish_fit(
            self,
            posterior=sampled.posterior,
            sample_stats=sampled.statistics,
            sampler=sampled.sampler,
            seed=seed,
            tune=sampled.tune,
            seconds=sampled.seconds,
            notes=notes,
            thinned=sampled.thinned,
            fit_class=self.fit_class,
        )

    def _sample(
        self, options: SamplingOptions, rng: np.random.Generator
    ) -> tuple[sampling.Sampled, list[str]]:
        notes = []
        if options.sampler != "nuts":
            try:
                return sampling.sample_compiled(self._parts, options, rng), []
            except UnsupportedError as reason:
                refusal = f"The compiled sampler cannot take this model, because {reason}."
            if options.sampler == "laplace":
                raise InputError(f'{refusal} Use sampler="nuts".')
            notes.append(f"{refusal} Falling back to NUTS, which is exact too, but slower.")
            warn(notes[0])
        return sampling.sample_with_nuts(self._parts, options, rng), notes

    def prior_predictive(self, draws: int = 1000, seed: Seed = None) -> xr.DataArray:
        """Simulate the response from the priors alone, as (chain, draw, row)."""
        require_count("draws", draws, 1)
        rng = np.random.default_rng(recorded_seed(seed))
        prior = sampling.sample_prior(self._parts, draws, rng)
        return simulate_responses(self, prior, None, "include", rng)

    def __repr__(self) -> str:
        return describe_text(self.describe())

    def _repr_html_(self) -> str:
        return describe_html(self.describe())

    def __getstate__(self) -> dict[str, Any]:
        # A PyMC model does not pickle, and is rebuilt on demand.
        return {name: value for name, value in vars(self).items() if name != "pymc"}

    # The rest is `results.protocol.Model`.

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
        return [
            EffectVariable(names.term.group, names.variable, names.term.levels, names.term.terms)
            for names in self._parts.names.terms
        ]

    def specification(self) -> dict[str, Any]:
        """The arguments that rebuild this model from its data."""
        return dict(self._specification)

    def describe(self) -> Description:
        """The model and its priors, in words."""
        design, family = self._parts.design, self._parts.family
        dropped = f" ({design.n_dropped:,} dropped for missing values)" * bool(design.n_dropped)
        facts = {
            "Family": f"{family.name}, {family.link.name} link",
            **family.facts(),
            "Rows": f"{len(design.kept):,}{dropped}",
            **{f"Levels of {term.group}": f"{len(term.levels):,}" for term in design.groups},
        }
        priors = self._parts.priors.describe(self._parts.names)
        title = "Generalised linear mixed model"
        return Description(title, design.formula, facts, priors, self._cautions)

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

    def report_sections(self, draws: xr.Dataset) -> Sequence[Section]:
        """A GLMM needs nothing beyond the sections that every model has."""
        return ()
