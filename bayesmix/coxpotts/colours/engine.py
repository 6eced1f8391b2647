"""The colour partition as `CoxPotts` uses it."""

import time
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts import summaries
from bayesmix.coxpotts.colours import coding
from bayesmix.coxpotts.colours.averaging import MEMBER, AveragedChain, covering
from bayesmix.coxpotts.colours.chain import GAIN, ColourChain, ColourDraws
from bayesmix.coxpotts.colours.priors import PINNED, ColourPriors
from bayesmix.coxpotts.colours.selection import Choice, choose_settings
from bayesmix.coxpotts.colours.starts import starting_labels
from bayesmix.coxpotts.colours.target import ColourTarget
from bayesmix.coxpotts.evidence import ClusterEvidence
from bayesmix.coxpotts.kernels.colours import ACCEPTANCE, LOG_LIKELIHOOD, N_COMPONENTS
from bayesmix.coxpotts.laws import LABELS, Membership
from bayesmix.coxpotts.settings import Settings
from bayesmix.coxpotts.study import Patients, Study
from bayesmix.errors import InputError, warn
from bayesmix.posterior.draws import flat_draws
from bayesmix.running.continuing import MOST_SPACING, USUAL_SPACING, draw_on
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled
from bayesmix.running.threads import Runner, running

_WARM_UP = 300
# Labels mix slowly, so a small cohort makes each draw from several iterations.
_ROWS_A_DRAW, _MOST_SWEEPS = 2200, 10


class ColourEngine:
    """See `coxpotts.engine.Engine`."""

    def __init__(
        self,
        study: Study,
        stated: Settings,
        priors: Mapping[str, str],
        tuning_seed: int,
        chosen: Choice | None = None,
    ) -> None:
        self._study, self._stated, self._tuning_seed = study, stated, tuning_seed
        self._priors = ColourPriors(study.cohort, priors)
        self._choice = chosen or (Choice([stated], [1.0]) if stated.definite else None)

    def _run_pilots(self, options: SamplingOptions) -> Choice:
        return choose_settings(self._study, self._priors, self._stated, self._tuning_seed, options)

    def choose(self, options: SamplingOptions | None = None) -> Choice:
        """The first use may take pilot runs."""
        if self._choice is None:
            self._choice = self._run_pilots(options or SamplingOptions())
        return self._choice

    @property
    def settings(self) -> Settings:
        return self.choose().members[0]

    @cached_property
    def evidence(self) -> ClusterEvidence | None:
        if self._stated.colours == 1:
            return None
        return self.choose().evidence or self._run_pilots(SamplingOptions(progress=False)).evidence

    @cached_property
    def _members(self) -> list[ColourTarget]:
        return [ColourTarget(self._study, self._priors, each) for each in self.choose().members]

    @cached_property
    def target(self) -> ColourTarget:
        """The layout of the draws, and the PyMC model."""
        if len(self._members) == 1:
            return self._members[0]
        return ColourTarget(self._study, self._priors, covering(self.choose().members))

    @property
    def parameters(self) -> Mapping[str, Sequence[str]]:
        labels = summaries.averaged_labels(self._study.cohort)
        labels |= {"tau": self.target.taus, "deviance": ["deviance"]}
        return {name: names for name, names in labels.items() if names}

    def facts(self) -> dict[str, str]:
        if self._choice is None or len(self._choice.members) == 1:
            return (self._stated if self._choice is None else self.settings).describe()
        pairs = enumerate(zip(self._choice.members, self._choice.weights, strict=True), 1)
        return {
            f"Model {number}, weight {weight:.2f}": "; ".join(
                f"{name.lower()}: {value}" for name, value in member.describe().items()
            )
            for number, (member, weight) in pairs
        }

    def priors(self) -> dict[str, str]:
        known = covering(self._choice.members) if self._choice else self._stated
        return self._priors.describe(known.colours)

    def _sweeps(self, target: ColourTarget) -> int:
        # One flexible regression mixes three times as fast as labels do.
        wanted = (
            _ROWS_A_DRAW
            // len(self._study.order)
            // (3 if target.q == 1 else 1)
            * bool(target.taus)
        )
        return int(np.clip(wanted, 1, _MOST_SWEEPS))

    @property
    def sweeps(self) -> int:
        """The iterations that make one draw, after warm-up."""
        return self._sweeps(self.target)

    def start_chain(self, rng: np.random.Generator) -> ColourChain:
        return self.target.chain(starting_labels(self._study, self.target.settings, rng), rng)

    def _averaged(self, rng: np.random.Generator, seen: np.ndarray | None = None) -> AveragedChain:
        """From labels of its own, which no outcome has shaped."""
        members = [
            (target, target.chain(starting_labels(self._study, target.settings, rng), rng, seen))
            for target in self._members
        ]
        return AveragedChain(self.target, members, self.choose().weights, rng)

    def sample(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        if options.sampler in ("local", "published"):
            raise InputError(f'sampler="{options.sampler}" needs partition="bonds".')
        if options.sampler == "nuts":
            raise InputError('NUTS cannot move cluster labels. Leave sampler="auto".')
        options.require_sampler(("auto", "laplace"))
        began = time.perf_counter()
        evidence = self.choose(options).evidence
        chains = [self._averaged(stream) for stream in rng.spawn(options.chains)]
        tune = _WARM_UP if options.tune is None else options.tune
        return self._run(
            chains, options, tune, began, [str(evidence)] if evidence and self.target.q == 1 else []
        )

    def sample_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        chain = self._averaged(rng, np.zeros(len(self._study.order), bool))
        return self._run([chain], SamplingOptions(draws, chains=1), _WARM_UP).posterior

    def _run(
        self,
        chains: Sequence[AveragedChain],
        options: SamplingOptions,
        tune: int,
        began: float = 0.0,
        notes: Sequence[str] = (),
    ) -> Sampled:
        with running(options, tune) as runner:
            runner.run(chains, tune, GAIN, lambda *_: None)
            for chain in chains:
                for own, target in zip(chain.chains, self._members, strict=True):
                    own.sweeps = self._sweeps(target)

            def stretch(part: SamplingOptions) -> Sampled:
                return Sampled(
                    *self._draw(runner, chains, part), "swendsen-wang", tune, notes=notes
                )

            # Rival partitions can take hundreds of iterations to cross, which few rows can afford.
            limit = MOST_SPACING if self.target.q > 1 and self.sweeps > 1 else USUAL_SPACING
            return draw_on(runner, chains, options, stretch, began, limit)

    def _draw(
        self, runner: Runner, chains: Sequence[AveragedChain], options: SamplingOptions
    ) -> tuple[xr.Dataset, xr.Dataset | None, xr.Dataset]:
        cohort, shape = self._study.cohort, (options.chains, options.draws)
        q, size, member = self.target.q, len(self.target.keys), np.empty(shape, np.int8)
        stored = np.array(options.stored)
        labels = np.empty((options.chains, len(stored), len(cohort.time)), np.int8)
        theta, shares = np.empty((*shape, q, size)), np.empty((*shape, q))
        centre = np.empty((*shape, size))
        tau, figures = np.empty((*shape, len(self.target.taus))), np.empty((*shape, 3))

        def keep(number: int, first: int, draws: ColourDraws) -> None:
            here = slice(first, first + len(draws.theta))
            theta[number, here], tau[number, here] = draws.theta, draws.tau
            figures[number, here], shares[number, here] = draws.statistics, draws.shares
            centre[number, here], member[number, here] = draws.centre, draws.member
            places, wanted = options.stored_among(first, len(draws.theta))
            labels[number, places] = draws.labels[wanted]

        runner.run(chains, options.draws, 0.0, keep)
        values = summaries.averaged(cohort, theta, shares)
        values |= {"tau": tau, "deviance": summaries.deviance(cohort, figures[..., LOG_LIKELIHOOD])}
        summary = summaries.summary_dataset(self.parameters, values)
        summary[coding.STORED_CENTRE] = (("chain", "draw", "parameter"), centre)
        if len(self._members) > 1:
            summary[MEMBER] = (("chain", "draw"), member)
        both = summaries.with_clusters(summary, labels, theta[:, stored], options)
        dims = ("chain", "draw")
        statistics = xr.Dataset(
            {
                "acceptance_rate": (dims, figures[..., ACCEPTANCE]),
                "n_components": (dims, figures[..., N_COMPONENTS]),
            }
        )
        return *both, statistics

    def log_prior(self, draws: xr.Dataset) -> Floats:
        prior, centre = self.target.problem.prior, flat_draws(draws, coding.STORED_CENTRE)
        standard = centre / prior.scale * (prior.scale > PINNED)
        total = -np.where(prior.fused, np.abs(standard), standard**2 / 2).sum(axis=1)
        if "tau" in draws:
            total -= np.square(flat_draws(draws, "tau") / prior.tau_scale).sum(axis=1) / 2
        # The members' weights are not the prior's to change.
        for member in range(len(self._members) * (MEMBER in draws)):
            if (own := flat_draws(draws, MEMBER)[:, 0] == member).any():
                total[own] -= total[own].mean()
        return np.asarray(total)

    def for_study(self, study: Study) -> "ColourEngine":
        engine = ColourEngine(study, self._stated, {}, self._tuning_seed, self.choose())
        engine._priors = self._priors
        return engine

    def membership(self, draws: xr.Dataset, points: Floats | None) -> Membership:
        labels = flat_draws(draws, LABELS).astype(np.int8, copy=False)
        if MEMBER not in draws:
            return self.target.membership(labels, points)
        member = flat_draws(draws, MEMBER)[:, 0]
        parts = [
            (member == number, target.membership(labels[member == number], points))
            for number, target in enumerate(self._members)
        ]

        def chances(rows: Integers) -> tuple[Floats, np.ndarray]:
            result = np.zeros((len(labels), len(rows), self.target.q))
            for own, membership in parts:
                found = membership(rows)[0]
                result[own, :, : found.shape[2]] = found
            return result, np.arange(self.target.q)

        return chances

    def extend(self, rows: Patients) -> Patients:
        return self.target.extend(rows)

    def pymc(self) -> Any:
        from bayesmix.coxpotts.colours.pymc_model import build_pymc_model

        if len(self._members) > 1:
            warn(
                "fit() averages over several settings, and a PyMC model has one. This one takes "
                "the fit's draws, but pm.sample gives another posterior. To compare the two, state "
                "the settings, as in CoxPotts(..., **model.settings)."
            )
        return build_pymc_model(self)

    def free_variables(self, draws: xr.Dataset) -> xr.Dataset:
        return coding.free_variables(self.target, draws)

    def stored_draws(self, posterior: xr.Dataset) -> xr.Dataset:
        return coding.stored_draws(self.target, self.parameters, posterior)
