"""The CoxPotts class."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import require_count
from bayesmix.arrays import Floats, Seed
from bayesmix.checks.directed.trials import Search
from bayesmix.coxpotts.bonds.engine import BondEngine
from bayesmix.coxpotts.bonds.ordered import ordered_settings
from bayesmix.coxpotts.bonds.priors import BondPriors
from bayesmix.coxpotts.cohort import Reading
from bayesmix.coxpotts.colours.engine import ColourEngine
from bayesmix.coxpotts.colours.selection import Choice
from bayesmix.coxpotts.colours.smooth import Curves, measured_labels
from bayesmix.coxpotts.engine import Engine
from bayesmix.coxpotts.fit import CoxPottsFit
from bayesmix.coxpotts.laws import LABELS, THETA, Laws, Predictions
from bayesmix.coxpotts.settings import Settings
from bayesmix.coxpotts.study import patients, read_study
from bayesmix.data.design.building import Design
from bayesmix.data.design.responses import choose_event_code
from bayesmix.data.formula.resolving import resolve
from bayesmix.errors import InputError, collecting_warnings, warn
from bayesmix.posterior.draws import flat_draws
from bayesmix.posterior.protocol import (
    Description,
    Effects,
    EffectVariable,
    Observed,
    Panel,
    read_conventions,
)
from bayesmix.results.fitting import Checkpoint, fit_model
from bayesmix.results.model import BaseModel
from bayesmix.running.options import DRAWS, SamplingOptions
from bayesmix.running.sampled import Sampled

_MOST_STORED_LABELS = 100_000_000
_READING = (
    "Coefficients are log hazard ratios, so a positive one means shorter survival. The intercept "
    "is the log baseline rate, and a shape above 1 means a rising hazard. Each is an average over "
    "patients, whatever their clusters."
)


class CoxPotts(BaseModel[CoxPottsFit]):
    """Survival regression in which neighbouring patients tend to share a cluster.

    Each cluster has a proportional-hazards regression of its own.

    Parameters
    ----------
    formula : str
        Such as "Surv(time, status) ~ age + grade", or Surv(entry, time, status) for delayed
        entry. Events are coded 0/1, 1/2 or false/true.
    data : pandas or Polars data frame
        One row for each patient.
    intervals : int or list of float
        How many pieces the baseline hazard has, cut at quantiles of the event times; or
        the cut times themselves.
    partition : {"colours", "bonds"}
        Whether the clusters are the colour classes or, as published, the bond components.
    hazard : {"weibull", "exponential"}
        The baseline within each interval.
    graph : list of str, or formula, optional
        The covariates that decide who is a neighbour. By default, those of `formula`.
    colours : int, optional
        The most clusters that there can be. 1 gives an ordinary regression.
    temperature : float, optional
        The lower it is, the more strongly neighbours agree.
    neighbours : int, optional
        How many rows each row is joined to.
    bandwidth : float, optional
        The larger it is, the more slowly a neighbour's weight falls with distance.
    metric : dict, optional
        The weight of each of the graph's terms in distances, such as {"age": 2}.
    densities : bool, optional
        Whether each colour also has a normal density of the continuous covariates.
    tuning_seed : int
        Seeds the short pilot runs that choose the settings left open. With bonds there are no
        pilot runs, and open settings take fixed defaults.
    pseudo_weight : float, optional
        For bonds, the weight of the event that the semi-conjugate prior adds to each row.
    pseudo_time : float, optional
        The time of that event.
    smooth : list of str, optional
        Covariates with a further, curved effect that all colours share. Pilot runs choose them
        too, unless `colours=1` is stated.
    flexible : bool, optional
        Whether curves are richer, the baseline can bend, and effects can change with time. By
        default this holds for the single regression that an open model averages over.
    priors : dict, optional
        From a label or a class to text such as "Normal(0, 1)". Only scales can change.
    missing : {"raise", "drop"}
        As in `GLMM`.
    event : {1, 2}, optional
        The status of an event. By default 2 if the codes are 1/2, and otherwise 1.
    rounding : {"up", "down", "nearest", "none"}, optional
        How times were rounded. By default it is judged from the ties among the events.
    resolution : float, optional
        The step to which they were rounded. By default, the usual gap between tied times.
    conventions : int
        Which release's defaults apply. Saved fits record it; leave it alone.
    chosen : dict, optional
        What the pilot runs found. Saved fits record this too.
    """

    kind: ClassVar[str] = "coxpotts"
    fit_class = CoxPottsFit
    effect_variables: Sequence[EffectVariable] = ()

    def __init__(
        self,
        formula: str,
        data: Any,
        intervals: int | Sequence[float] = 1,
        partition: str = "colours",
        *,
        hazard: str = "weibull",
        graph: str | Sequence[str] | None = None,
        colours: int | None = None,
        temperature: float | None = None,
        neighbours: int | None = None,
        bandwidth: float | None = None,
        metric: Mapping[str, float] | None = None,
        densities: bool | None = None,
        smooth: Sequence[str] | None = None,
        flexible: bool | None = None,
        tuning_seed: int = 0,
        pseudo_weight: float | None = None,
        pseudo_time: float | None = None,
        priors: Mapping[str, str] | None = None,
        missing: str = "raise",
        event: int | None = None,
        rounding: str | None = None,
        resolution: float | None = None,
        conventions: int = 3,
        chosen: Mapping[str, Any] | None = None,
    ) -> None:
        conventions = read_conventions(conventions, latest=3)
        if not isinstance(priors or {}, Mapping):
            raise InputError('priors must be a dict, such as {"tau[beta]": "HalfNormal(1)"}.')
        priors = {str(key): text for key, text in (priors or {}).items()}
        reading = Reading(intervals, hazard, event, rounding, resolution, priors, conventions)
        self._study = study = read_study(
            formula := resolve(formula, data), data, reading, graph, missing
        )
        if not study.space.terms:
            if (colours or 1) > 1 or partition == "bonds":
                raise InputError("Clusters need a covariate that varies, in the formula or graph=.")
            colours = 1
        stated = Settings(
            colours, temperature, neighbours, bandwidth, metric, densities, smooth, flexible
        )
        study.stretch(stated.metric)
        if stated.smooth:
            if partition == "bonds":
                raise InputError('smooth needs partition="colours".')
            Curves(study.cohort, stated.smooth)
        require_count("tuning_seed", tuning_seed, 0)
        self._engine: Engine
        pseudo: dict[str, float] = {}
        if partition == "bonds":
            fused = BondPriors(study.cohort, priors, pseudo_weight, pseudo_time)
            pseudo = {"pseudo_weight": fused.pseudo_weight, "pseudo_time": fused.pseudo_time}
            self._engine = BondEngine(study, stated, fused)
        elif partition in ("colours", "colors"):
            if pseudo_weight is not None or pseudo_time is not None:
                raise InputError('pseudo_weight and pseudo_time need partition="bonds".')
            self._engine = ColourEngine(
                study,
                stated,
                priors,
                tuning_seed,
                None if chosen is None else Choice.from_json(chosen),
            )
        else:
            raise InputError(f"partition must be 'colours' or 'bonds', not {partition!r}.")
        self._open = asdict(stated)
        self._stated: dict[str, Any] = self._open | {
            "pseudo_weight": pseudo_weight,
            "pseudo_time": pseudo_time,
        }
        self._specification = {
            "formula": formula,
            "intervals": study.cohort.cuts.tolist(),
            "partition": partition,
            "hazard": hazard,
            "graph": graph if graph is None or isinstance(graph, str) else list(graph),
            "tuning_seed": int(tuning_seed),
            "priors": priors,
            "missing": missing,
            "conventions": int(conventions),
            **pseudo,
        }
        response = study.cohort.design.response
        self._decided: dict[str, Any] = {
            "event": choose_event_code(response, event),
            "rounding": study.cohort.rounding.direction,
            "resolution": study.cohort.rounding.resolution,
        }
        # The first release recorded none of these, and its checkpoints must still match.
        if conventions > 1 or self._decided["event"] != choose_event_code(response):
            self._specification |= self._decided

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of the Potts prior, with the open ones as in the heaviest of `members`."""
        return asdict(self._engine.settings)

    @property
    def members(self) -> pd.DataFrame:
        """The settings that a fit averages over, each with its `weight`, heaviest first."""
        choice = Choice([self._engine.settings], [1.0])
        choice = self._engine.choose() if isinstance(self._engine, ColourEngine) else choice
        return pd.DataFrame(map(asdict, choice.members)).assign(weight=choice.weights)

    def _build_pymc(self) -> Any:
        return self._engine.pymc()

    def fit(  # type: ignore[override]
        self,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        seed: Seed = None,
        sampler: str = "auto",
        progress: bool = True,
        *,
        thin_effects: int | None = None,
        checkpoint: Checkpoint = None,
        checkpoint_every: float = 60.0,
    ) -> CoxPottsFit:
        """Draw from the posterior. The arguments are those of `GLMM.fit`.

        `thin_effects` stores the clusters at every k-th draw. By default it is 1, unless
        that would store over 100 million labels.

        With bonds, `sampler` is "local", which is exact and the default, or "published",
        which is approximate. Unless a temperature was stated, that one fits a colder model, at
        which it can move: see the fit's `model.settings`.
        """
        sizes = DRAWS if draws is None else draws, tune, chains, cores
        options = SamplingOptions(*sizes, sampler, progress, checkpoint_every=checkpoint_every)
        if thin_effects is None:
            thin_effects = self._least_thinning(options)
        options = replace(options, thin_effects=thin_effects)
        return cast(
            CoxPottsFit,
            fit_model(self._for_sampler(sampler), options, seed, checkpoint, draws is None),
        )

    def _for_sampler(self, sampler: str) -> "CoxPotts":
        stated, bonds = self._stated, isinstance(self._engine, BondEngine)
        if not (bonds and sampler == "published" and stated["temperature"] is None):
            return self
        if self._specification["conventions"] == 1:
            return self
        colder = asdict(ordered_settings(self._study, self._engine.settings, stated["bandwidth"]))
        with collecting_warnings():
            return CoxPotts(data=self.data, **self._specification | colder)

    def _least_thinning(self, options: SamplingOptions) -> int:
        labels = int(options.chains) * int(options.draws) * len(self._study.order)
        return -(-labels // _MOST_STORED_LABELS)

    def one_cluster(self, *, flexible: bool = False) -> "CoxPotts":
        """The same regression without clusters; if `flexible`, with every curve and bend."""
        keys = "formula", "intervals", "hazard", "conventions"
        shared: dict[str, Any] = {key: self._specification[key] for key in keys} | self._decided
        if isinstance(self._engine, ColourEngine):
            shared |= {
                "priors": self._specification["priors"],
                "smooth": self._engine.settings.smooth,
                "flexible": self._engine.settings.flexible,
            }
        if flexible:
            shared |= {"smooth": measured_labels(self._study.cohort), "flexible": True}
        return CoxPotts(data=self._study.cohort.design.kept, colours=1, **shared)

    def with_data(self, data: Any) -> "CoxPotts":
        """Build the same model on other rows.

        The event code, the rounding and the cuts are kept. Open settings are chosen again.
        """
        return CoxPotts(data=data, **self.restated())

    def restated(self) -> dict[str, Any]:
        """The arguments, with the settings that were left open still open."""
        return self._specification | self._decided | self._stated

    # The rest is `posterior.protocol.Model`.

    def sample_posterior(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        options.check_size(self._study.cohort.n_parameters * 16, len(self._study.order))
        for caution in self.describe().cautions:
            warn(caution)
        return self._sample(options, rng)

    def _sample(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        sampled = self._engine.sample(options, rng)
        if self._least_thinning(options) >= (step := options.thin_effects) > 1:
            note = f"To save memory, clusters are stored at one draw in {step}."
            return replace(sampled, notes=[*sampled.notes, note])
        return sampled

    def sample_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """One chain, run without the outcomes."""
        return self._engine.sample_prior(draws, rng).drop_vars("deviance")

    def simulated(self, draw: xr.Dataset, rng: np.random.Generator) -> "CoxPotts":
        """The model with the same priors, and times simulated from one draw's own clusters."""
        study, model, labels = self._study, copy(self), flat_draws(draw, LABELS)[..., None]
        rows = self._engine.extend(patients(study, None))
        laws = Laws(study, flat_draws(draw, THETA), rows, lambda _: (np.ones(labels.shape), labels))
        times = laws.simulate(np.arange(labels.size), study.cohort.entry, rng)[0]
        model._study = study.with_cohort(study.cohort.with_times(times))
        model._engine = self._engine.for_study(model._study)
        return model

    def log_prior(self, draws: xr.Dataset) -> Floats:
        """Of the colours' shared centre and spreads in each draw, up to a constant."""
        return self._engine.log_prior(draws)

    def free_variables(self, draws: xr.Dataset) -> xr.Dataset:
        """Those that the draws lack. Bonds have no PyMC model, and so none."""
        return self._engine.free_variables(draws)

    def stored_draws(self, posterior: xr.Dataset) -> xr.Dataset:
        """What a fit stores, from draws of all the variables of `pymc`."""
        return self._engine.stored_draws(posterior)

    def effect_roots(self, draws: xr.Dataset) -> dict[str, Floats]:
        """Empty: there are no group effects."""
        return {}

    @property
    def ratios(self) -> dict[str, str]:
        """The coefficients: log hazard ratios, averaged over patients."""
        return dict.fromkeys(self.parameters.get("beta", ()), "hazard ratio")

    @property
    def designs(self) -> Sequence[Design]:
        """Every formula of the model, evaluated; the one with the response comes first."""
        return self._study.cohort.design, self._study.space.design

    @property
    def parameters(self) -> Mapping[str, Sequence[str]]:
        """From each variable of the summary to the labels of its elements."""
        return self._engine.parameters

    def specification(self) -> dict[str, Any]:
        """The arguments that rebuild this model from its data, without pilot runs."""
        settings, engine = self.settings, self._engine
        if isinstance(engine, ColourEngine) and not Settings(**self._open).definite:
            settings = self._open | {"chosen": engine.choose().to_json()}
        # The first release had no such argument, and its checkpoints must still match.
        settings = {k: v for k, v in settings.items() if (k, v) != ("flexible", None)}
        return self._specification | settings

    def as_saved(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """An earlier release saved the settings that its own pilot runs chose."""
        found = {name: saved.get(name) if x is None else x for name, x in self._open.items()}
        return self._specification | found | {"conventions": saved.get("conventions")}

    def describe(self) -> Description:
        """The model and its priors, in words."""
        cohort, design = self._study.cohort, self._study.cohort.design
        cuts = ", ".join(f"{cut:.4g}" for cut in cohort.cuts)
        facts = {
            "Hazard": self._specification["hazard"].capitalize() + f", cut at {cuts}" * bool(cuts),
            "Rows": design.describe_rows(),
            **design.time_units(),
            "Events": f"{cohort.event.sum():,.0f}, where {cohort.event_code}",
            **(
                {"Late entries": f"{np.count_nonzero(cohort.entry):,}"}
                if cohort.entry.any()
                else {}
            ),
            **({"Strata": f"{len(x.levels)}, by {x.name}"} if (x := cohort.strata) else {}),
            **cohort.rounding.describe(),
            **self._engine.facts(),
        }
        title, priors = "Cox–Potts survival model", self._engine.priors()
        return Description(title, design.formula, facts, priors, cohort.cautions, _READING)

    def observed(self) -> Observed:
        """The times, and which of them are events."""
        cohort, response = self._study.cohort, self._study.cohort.design.response
        assert response is not None
        name = str(response.columns[max(len(response.columns) - 2, 0)].name)
        return Observed(name, "survival", cohort.time, events=cohort.event, entry=cohort.entry)

    def predictive(
        self,
        draws: xr.Dataset,
        new: pd.DataFrame | None,
        effects: Effects,
        rng: np.random.Generator,
    ) -> Predictions:
        """The distribution of survival time in new or fitted rows, given each draw."""
        rows = self._engine.extend(patients(self._study, new))

        def laws(left_out: bool) -> Laws:
            membership = self._engine.membership(draws, None if left_out else rows.points)
            return Laws(self._study, flat_draws(draws, THETA), rows, membership)

        return Predictions(self._study, rows, new is None, laws)

    def directed_checks(
        self, draws: xr.Dataset, further: pd.DataFrame, rng: np.random.Generator
    ) -> Search:
        """Curves, interactions, and effects that change with time."""
        from bayesmix.coxpotts.checking import directed_checks

        return directed_checks(self, draws, further, rng)

    def report_sections(self, draws: xr.Dataset) -> Sequence[Panel]:
        """Survival curves, calibration, the clusters, and the evidence for them."""
        from bayesmix.coxpotts.sections import survival_sections

        return survival_sections(self, draws)
