"""The NLMM class."""

import json
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import asdict, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import recorded_seed, require_count
from bayesmix.arrays import Floats, Seed
from bayesmix.checks.directed.trials import Search
from bayesmix.data.design.building import Design
from bayesmix.data.design.responses import choose_event_code
from bayesmix.data.table.columns import as_numbers
from bayesmix.errors import InputError, warn
from bayesmix.nlmm import building, sampling
from bayesmix.nlmm.estimate import NLMMEstimate, check_information, make_estimate
from bayesmix.nlmm.fit import NLMMFit
from bayesmix.nlmm.free_variables import FreeVariables
from bayesmix.nlmm.individualising import individualise, sample_columns
from bayesmix.nlmm.maximum import maximise
from bayesmix.nlmm.parameters import Parameter, read_parameters
from bayesmix.nlmm.prediction import Predictions
from bayesmix.nlmm.priors import choose_priors
from bayesmix.nlmm.saem import Schedule, coefficient_reach
from bayesmix.nlmm.structure import Structure, run_on_rows
from bayesmix.nlmm.units import origin_cautions, parameter_units
from bayesmix.posterior.protocol import (
    Description,
    Effects,
    EffectVariable,
    Observed,
    Panel,
    read_conventions,
)
from bayesmix.results.model import BaseModel
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled


class NLMM(BaseModel[NLMMFit]):
    """A curve whose parameters vary between subjects.

    Parameters
    ----------
    formula : str
        A response and an expression in columns and parameters, such as
        "conc ~ one_compartment_oral(t, dose, ka, V, CL)" or "height ~ base + slope * age".
        Several responses in one column take "dv ~ switch(dvid, cp = central / V, pca = effect)".
    data : pandas or Polars data frame
        One row for each observation or dose.
    group : str
        The column that tells subjects apart.
    parameters : dict
        From each name in the expression to a `Parameter`.
    error : {"constant", "proportional", "combined", "exponential"}
        For a continuous response. Several responses may have a dict, by their labels.
    family : str, optional
        "gaussian", "bernoulli", "cumulative", "poisson", "weibull" or "exponential"; or
        "log_likelihood", if the expression is itself each row's log density.
    covariance : "diagonal", "full", or list of lists of str
        Which parameters are correlated between subjects.
    limit : float or str, optional
        The limit of quantification, or its column. Smaller responses count only as smaller.
    below : str, optional
        A column that is 1 in rows below the limit. Without `limit`, their response is the limit.
    event : label, optional
        The value that is a binary event, or the status, 1 or 2, of a survival event.
    categories : list, optional
        The values of an ordinal response, lowest first.
    time : str, optional
        The column along which the report draws curves, and a system is solved.
    system : str, optional
        Differential equations, such as "d/dt(central) = -CL / V * central", whose compartments
        the formula may use.
    doses : bool or dict
        Whether the rows are dosing records, with the columns AMT, EVID, CMT, RATE, II, ADDL, SS
        and MDV in any letter case. A dict maps those names to others.
    occasions : dict, optional
        From one column to the parameters that also vary between its levels within a subject.
    functions : dict, optional
        PyTensor functions that the expression calls, by name.
    priors : dict, optional
        For `fit`; `estimate` ignores them.
    missing : {"raise", "drop"}
        As in `GLMM`.
    conventions : int
        The edition of the defaults. A saved fit records its own, and so keeps its priors.
    """

    kind: ClassVar[str] = "nlmm"
    fit_class = NLMMFit
    _conditions: bool | None = None
    _estimates: xr.Dataset | None = None

    def __init__(
        self,
        formula: str,
        data: Any,
        group: str,
        parameters: Mapping[str, Parameter],
        error: str | Mapping[Any, str] = "constant",
        *,
        family: str | None = None,
        covariance: str | Sequence[Sequence[str]] = "diagonal",
        limit: float | str | None = None,
        below: str | None = None,
        event: Any = None,
        categories: Sequence[Any] | None = None,
        time: str | None = None,
        system: str | None = None,
        doses: bool | Mapping[str, str | None] = False,
        occasions: Mapping[str, str | Sequence[str]] | None = None,
        functions: Mapping[str, Callable[..., Any]] | None = None,
        priors: Mapping[str, str] | None = None,
        missing: str = "raise",
        conventions: int = 2,
    ) -> None:
        declared, conventions = read_parameters(parameters), read_conventions(conventions)
        stated = {
            "formula": formula,
            "group": group,
            "error": error,
            "family": family,
            "covariance": covariance,
            "limit": limit,
            "below": below,
            "event": event,
            "categories": None if categories is None else list(categories),
            "time": time,
            "missing": missing,
            "conventions": conventions,
        }
        # Only if given, so that the specification of an earlier release's fit still matches.
        further = {
            "system": system,
            "doses": None if doses is False else doses,
            "occasions": occasions,
        }
        stated |= {name: value for name, value in further.items() if value is not None}
        structure = building.build_structure(data, declared, functions or {}, stated)
        if time is not None:
            as_numbers(structure.design.kept[time])
        slopes = building.sensitivities(structure)
        self._units, prior_units = parameter_units(structure, slopes, conventions)
        self._structure = structure = structure.with_same_graphs(units=self._units)
        self._doubts = [*origin_cautions(structure, slopes[1:]), *structure.family.cautions()]
        self._cautions = [*self._doubts, *building.separation(structure, slopes[1:])]
        self._priors = choose_priors(structure, prior_units, {} if priors is None else priors)
        if structure.family.kind == "survival":
            stated["event"] = choose_event_code(structure.design.response, event)
        stated["parameters"] = {name: asdict(each) for name, each in declared.items()}
        stated["priors"] = {str(key): text for key, text in (priors or {}).items()}
        self._specification = json.loads(json.dumps(stated, default=_for_json))

    def _build_pymc(self) -> Any:
        from bayesmix.nlmm.pymc_model import build_pymc_model, with_kernel

        model = build_pymc_model(self._structure, self._priors)
        return with_kernel(model, FreeVariables(self._structure, self._priors), self._units)

    def curve(self, values: Mapping[str, float] | None = None) -> "pd.Series[float]":
        """Compute the curve in each fitted row, for a subject with no effects.

        Parameters
        ----------
        values : dict, optional
            By the labels of the summary, on the natural scale. Other parameters keep their
            starting values, and other covariates' slopes are 0.
        """
        structure = self._structure
        means = structure.means(
            building.coefficients_at(structure, {} if values is None else values)
        )
        building.require_solved(structure, means, "these values")
        curve = structure.in_rows(structure.curve.value, means, structure.inputs)[0]
        return pd.Series(curve, structure.design.rows.index, name="curve")

    def with_data(self, data: Any) -> Self:
        """Build the same model on other rows. Some of `fitted_data` keep their doses."""
        system = self._structure.system
        if system and (rows := system.observations_among(self.data, data)) is not None:
            data = system.observing_only(self.data, rows)
        return super().with_data(data)

    def _conditioned(self, condition: bool | None, estimates: xr.Dataset | None = None) -> Self:
        """A view whose predictions use new subjects' own samples: by modes, given `estimates`."""
        if not isinstance(condition, bool | np.bool_ | None):
            raise InputError(f"condition must be True or False, not {condition!r}.")
        view, default = copy(self), self._structure.system is not None
        view._conditions = default if condition is None else bool(condition)
        view._estimates = estimates
        return view

    def _failed_solves(self, before: Any) -> list[str]:
        tried, failed = self._solves() - before
        note = (
            f"The system could not be solved for {failed:,} of {tried:,} proposals of a subject's "
            "parameters. They were rejected, as if the data ruled them out."
        )
        return [note] if failed else []

    def _solves(self) -> np.ndarray:
        return self._structure.sums.counts if self._structure.sums else np.zeros(2, int)

    def estimate(
        self,
        method: str | None = None,
        information: str = "louis",
        seed: Seed = None,
        *,
        iterations: tuple[int, int] = (300, 100),
        chains: int | None = None,
        starts: int = 5,
        cores: int | None = None,
        progress: bool = True,
    ) -> NLMMEstimate:
        """Maximise the likelihood, by SAEM and then Newton steps.

        Parameters
        ----------
        method : "saem", optional
            The only method.
        information : {"louis", "linearised", "score"}
            The matrix behind the standard errors. `standard_errors()` shows all three.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        iterations : (int, int)
            Those that explore, the first half with annealing, and those that average.
        chains : int, optional
            For each subject. By default, enough to simulate 50 subjects.
        starts : int
            The stated start, and then short runs from scattered ones, to find other maxima.
        cores : int, optional
            All by default. The result for a seed does not depend on it.
        """
        if method is not None and str(method).lower() != "saem":
            raise InputError(f'NLMM has one classical method, "saem", and not {method!r}.')
        information = check_information(self._structure, information)
        if not isinstance(iterations, list | tuple) or len(iterations) != 2:
            raise InputError(f"iterations must be a pair, such as (300, 100), not {iterations!r}.")
        for count in iterations:
            require_count("iterations", count, 10)
        require_count("chains", 1 if chains is None else chains, 1)
        require_count("cores", 1 if cores is None else cores, 1)
        require_count("starts", starts, 1)
        schedule = Schedule(iterations[0], iterations[1], chains, starts, progress, cores)
        rng = np.random.default_rng(recorded_seed(seed))
        before = self._solves()
        maximum = maximise(self._structure, self._units, schedule, rng)
        cautions = [*self._doubts, *maximum.cautions, *self._failed_solves(before)]
        maximum = replace(maximum, cautions=cautions)
        estimate = make_estimate(self, self._structure, maximum, information)
        estimate.announce()
        return estimate

    def _sample(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        structure, schedule = (
            self._structure,
            Schedule(progress=options.progress, cores=options.cores),
        )
        if options.sampler == "nuts" and structure.system is not None:
            self._build_pymc()
        maximum = maximise(structure, self._units, schedule, rng, precise=False)
        notes = maximum.cautions
        for note in notes:
            warn(note)
        sample = (
            sampling.sample_with_nuts if options.sampler == "nuts" else sampling.sample_compiled
        )
        reach, before = coefficient_reach(structure, self._units), self._solves()
        sampled = sample(structure, self._priors, maximum.top.local, reach, options, rng)
        for note in (failures := self._failed_solves(before)):
            warn(note)
        return replace(sampled, notes=[*notes, *failures, *sampled.notes])

    def sample_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        return sampling.sample_prior(self._structure, self._priors, draws, rng)

    # The rest is `posterior.protocol.Model`.

    def free_variables(self, draws: xr.Dataset) -> xr.Dataset:
        """The free variables of `pymc` that stored draws lack."""
        if self._structure.system is not None:
            return xr.Dataset()
        return FreeVariables(self._structure, self._priors).of_draws(draws)

    def stored_draws(self, posterior: xr.Dataset) -> xr.Dataset:
        """What a fit stores, from any sampler's draws of `pymc`."""
        return FreeVariables(self._structure, self._priors).stored(posterior)

    def simulated(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        """The model with the same priors, and a response simulated from one draw."""
        structure, model = self._structure, copy(self)
        rows = np.arange(len(structure.codes))
        values = self.predictive(draw, None, "include", rng).simulate(rows, rng)[0]
        model._structure = replace(structure, family=structure.family.with_values(values))
        model._cautions = model._doubts = []
        return model

    def log_prior(self, draws: xr.Dataset) -> Floats:
        """Of each draw, up to a constant, without the subjects' own distribution."""
        return self._priors.log_density(self._structure, self._structure.population(draws))

    def effect_roots(self, draws: xr.Dataset) -> dict[str, Floats]:
        """The Cholesky factor of the subjects' covariance in each draw."""
        return {self._structure.term.variable: self._structure.population(draws).root}

    @property
    def ratios(self) -> dict[str, str]:
        """The slopes that multiply a parameter, or its odds."""
        kinds, covariates = {"log": "ratio", "logit": "odds ratio"}, self._structure.covariates
        return {
            label: f"{kinds[transform]} of {name}"
            for label, name in zip(covariates.labels, covariates.parameter, strict=True)
            if label != name and (transform := self._structure.declared[name].transform) in kinds
        }

    @property
    def designs(self) -> Sequence[Design]:
        """Every formula of the model, evaluated; the one with the response comes first."""
        return self._structure.design, *self._structure.covariates.designs.values()

    @property
    def parameters(self) -> Mapping[str, Sequence[str]]:
        """From each variable of the posterior to the labels of its elements."""
        return self._structure.parameters

    @property
    def effect_variables(self) -> Sequence[EffectVariable]:
        """Where the posterior holds the subjects' deviations, on the transformed scales."""
        return [self._structure.term.effect_variable]

    def specification(self) -> dict[str, Any]:
        """The arguments that rebuild this model from its data."""
        own, system = self._structure.expression.own_functions, self._structure.system
        own = own | (system.expression.own_functions if system else {})
        return self._specification | ({"functions": own} if own else {})

    def fingerprint(self) -> Floats:
        """The curve in a few rows, by which a saved fit recognises its Python functions."""
        structure: Structure = self._structure
        rows = np.linspace(0, len(structure.codes) - 1, 16).astype(int)
        # Off the start, where two parameters may be equal and a swap would not show.
        values = structure.means(structure.start)[0] + self._units * np.linspace(
            0.01, 0.02, len(self._units)
        )
        if structure.system is not None:
            alike = np.tile(values, (len(structure.term.levels), 1))
            curve = structure.in_rows(structure.curve.value, alike, structure.inputs)
            return np.asarray(np.nan_to_num(curve[0, rows]))
        at = np.repeat(values[:, None], len(rows), axis=1)
        return np.nan_to_num(
            run_on_rows(structure.curve.value, at, structure.inputs[:, rows])
        ).ravel()

    def describe(self) -> Description:
        """The model and its priors, in words."""
        structure, family, group = (
            self._structure,
            self._structure.family,
            self._structure.term,
        )
        scales = (
            f"{name} ({each.transform}{'' if each.varies else ', the same for all'})"
            for name, each in structure.declared.items()
            if name not in family.errors
        )
        facts = {
            "Family": f"{family.name}; the curve is the {family.meaning}",
            **family.facts(),
            **_of_rows(structure),
            **structure.design.time_units(),
            f"Levels of {group.group}": f"{len(group.levels):,}",
            "Parameters": ", ".join(scales),
        }
        formula = self._specification["formula"]
        return Description(
            "Nonlinear mixed model", formula, facts, self._priors.text, self._cautions
        )

    def observed(self) -> Observed:
        """The response, as the family read it. A value below the limit is given as the limit."""
        family, group = self._structure.family, self._structure.term
        columns, survival = family.response.columns, family.kind == "survival"
        return Observed(
            name=str(columns[max(len(columns) - 2, 0)].name),
            kind=family.kind,
            values=family.columns[0],
            events=family.columns[1] if survival else None,
            entry=family.columns[2] if survival else None,
            categories=family.categories,
            scores=family.scores.tolist(),
            groups={
                group.group: pd.Categorical.from_codes(
                    self._structure.codes, pd.Index(group.level_labels)
                )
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
        system = self._structure.system
        # Checks and averages ask for one result a row, and would change or repeat single rows.
        if self._conditions is None and new is not None and system and system.doses is not None:
            system.require_observations(self.data, new)
        if not (self._conditions and new is not None and effects == "include"):
            return Predictions(self._structure, draws, new, effects, rng)
        stated, estimates = self._specification, self._estimates
        found = Predictions(self._structure, draws, new, effects, rng, sample_columns(stated))
        population = found.layout.structure.population(draws if estimates is None else estimates)
        found.given = individualise(found.layout, stated, population, rng, estimates is not None)
        return found

    def directed_checks(
        self, draws: xr.Dataset, further: pd.DataFrame, rng: np.random.Generator
    ) -> Search:
        """Trends in the residuals, and in the subjects' effects."""
        from bayesmix.nlmm.checking import directed_checks

        return directed_checks(self, draws, further, rng)

    def _own_findings(self, draws: xr.Dataset, prob: float) -> Sequence[Any]:
        """With dosing records, findings are about the parameters, and not about single rows."""
        from bayesmix.nlmm.findings import parameter_findings

        if (system := self._structure.system) is None or system.doses is None:
            return ()
        return parameter_findings(self._structure, self.fitted_data, draws, prob)

    def report_sections(self, draws: xr.Dataset) -> Sequence[Panel]:
        """A visual predictive check, individual fits, and prediction errors."""
        from bayesmix.nlmm.sections import curve_sections

        return curve_sections(self, draws)


def _of_rows(structure: Structure) -> dict[str, str]:
    design, system, occasions = structure.design, structure.system, structure.occasions
    facts = {"Rows": design.describe_rows()}
    if system is not None:
        method = "in closed form" if structure.equations.linear else "numerically"
        facts["Compartments"] = f"{', '.join(system.statements.compartments)}; solved {method}"
        if system.doses is not None:
            facts["Rows"] = f"{len(design.kept):,} observations, among {len(design.data):,} records"
    if occasions is not None:
        facts["Occasions"] = f"{len(occasions.slots):,}, by {occasions.column}"
    return facts


def _for_json(value: object) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.generic):
        return value.item()
    return float(value) if isinstance(value, Real) else str(value)
