"""The colour partition as `CoxPotts` uses it."""

import time
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats
from bayesmix.coxpotts import summaries
from bayesmix.coxpotts.colours import coding
from bayesmix.coxpotts.colours.chain import ColourChain, ColourDraws
from bayesmix.coxpotts.colours.priors import ColourPriors
from bayesmix.coxpotts.colours.selection import GAIN, Choice, choose_settings
from bayesmix.coxpotts.colours.target import ColourTarget
from bayesmix.coxpotts.kernels.colours import ACCEPTANCE, LOG_LIKELIHOOD, N_COMPONENTS
from bayesmix.coxpotts.laws import LABELS, Membership
from bayesmix.coxpotts.settings import Settings
from bayesmix.coxpotts.study import Study
from bayesmix.errors import InputError
from bayesmix.posterior.draws import flat_draws
from bayesmix.running.continuing import draw_on
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled
from bayesmix.running.threads import Runner, running

_WARM_UP = 300
# Labels mix slowly, so a small cohort makes each draw from several iterations.
_ROWS_A_DRAW, _MOST_SWEEPS = 2200, 10


class ColourEngine:
    """See `coxpotts.engine.Engine`."""

    def __init__(
        self, study: Study, stated: Settings, priors: Mapping[str, str], tuning_seed: int
    ) -> None:
        self._study, self._stated, self._tuning_seed = study, stated, tuning_seed
        self._priors = ColourPriors(study.cohort, priors)
        self._choice: Choice | None = None

    def _choose(self, options: SamplingOptions) -> Choice:
        if self._choice is None:
            self._choice = choose_settings(
                self._study, self._priors, self._stated, self._tuning_seed, options
            )
        return self._choice

    @property
    def settings(self) -> Settings:
        if self._stated.definite:
            return self._stated
        return self._choose(SamplingOptions()).settings

    @cached_property
    def target(self) -> ColourTarget:
        return ColourTarget(self._study, self._priors, self.settings)

    @property
    def parameters(self) -> Mapping[str, Sequence[str]]:
        labels = summaries.averaged_labels(self._study.cohort)
        labels |= {"tau": [] if self.settings.colours == 1 else self._priors.taus}
        labels |= {"deviance": ["deviance"]}
        return {name: names for name, names in labels.items() if names}

    def facts(self) -> dict[str, str]:
        return (self._stated if self._choice is None else self._choice.settings).describe()

    def priors(self) -> dict[str, str]:
        return self._priors.describe(
            (self._choice.settings if self._choice else self._stated).colours
        )

    @property
    def sweeps(self) -> int:
        """The iterations that make one draw, after warm-up."""
        wanted = _ROWS_A_DRAW // len(self._study.order) if self.target.q > 1 else 1
        return int(np.clip(wanted, 1, _MOST_SWEEPS))

    def start_chain(self, rng: np.random.Generator) -> ColourChain:
        """A chain at the labels on which the chosen pilot run ended."""
        return self.target.chain(self._choose(SamplingOptions()).labels, rng)

    def sample(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        if options.sampler in ("local", "published"):
            raise InputError(f'sampler="{options.sampler}" needs partition="bonds".')
        if options.sampler == "nuts":
            raise InputError('NUTS cannot move cluster labels. Leave sampler="auto".')
        options.require_sampler(("auto", "laplace"))
        began = time.perf_counter()
        choice = self._choose(options)
        chains = [self.target.chain(choice.labels, stream) for stream in rng.spawn(options.chains)]
        tune = _WARM_UP if options.tune is None else options.tune
        return self._run(chains, options, tune, began, choice.notes)

    def sample_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        target = self.target
        chain = target.prior_chain(rng.integers(target.q, size=len(self._study.order)), rng)
        return self._run([chain], SamplingOptions(draws, chains=1), _WARM_UP).posterior

    def _run(
        self,
        chains: Sequence[ColourChain],
        options: SamplingOptions,
        tune: int,
        began: float = 0.0,
        notes: Sequence[str] = (),
    ) -> Sampled:
        with running(options, tune) as runner:
            runner.run(chains, tune, GAIN, lambda *_: None)
            for chain in chains:
                chain.sweeps = self.sweeps

            def stretch(part: SamplingOptions) -> Sampled:
                return Sampled(
                    *self._draw(runner, chains, part), "swendsen-wang", tune, notes=notes
                )

            return draw_on(runner, chains, options, stretch, began)

    def _draw(
        self, runner: Runner, chains: Sequence[ColourChain], options: SamplingOptions
    ) -> tuple[xr.Dataset, xr.Dataset | None, xr.Dataset]:
        cohort, shape = self._study.cohort, (options.chains, options.draws)
        q, size = chains[0].work.state.theta.shape
        stored = np.array(options.stored)
        labels = np.empty((options.chains, len(stored), len(cohort.time)), np.int8)
        theta, shares = np.empty((*shape, q, size)), np.empty((*shape, q))
        centre = np.empty((*shape, size))
        tau, figures = np.empty((*shape, len(chains[0].work.state.log_tau))), np.empty((*shape, 3))

        def keep(number: int, first: int, draws: ColourDraws) -> None:
            here = slice(first, first + len(draws.theta))
            theta[number, here], tau[number, here] = draws.theta, draws.tau
            figures[number, here], shares[number, here] = draws.statistics, draws.shares
            centre[number, here] = draws.centre
            places, wanted = options.stored_among(first, len(draws.theta))
            labels[number, places] = draws.labels[wanted]

        runner.run(chains, options.draws, 0.0, keep)
        values = summaries.averaged(cohort, theta, shares)
        values |= {"tau": tau, "deviance": summaries.deviance(cohort, figures[..., LOG_LIKELIHOOD])}
        summary = summaries.summary_dataset(self.parameters, values)
        summary[coding.STORED_CENTRE] = (("chain", "draw", "parameter"), centre)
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
        standard = centre / prior.scale
        total = -np.where(prior.fused, np.abs(standard), standard**2 / 2).sum(axis=1)
        if "tau" in draws:
            total -= np.square(flat_draws(draws, "tau") / prior.tau_scale).sum(axis=1) / 2
        return np.asarray(total)

    def for_study(self, study: Study) -> "ColourEngine":
        engine = ColourEngine(study, self.settings, {}, self._tuning_seed)
        engine._priors = self._priors
        return engine

    def membership(self, draws: xr.Dataset, points: Floats | None) -> Membership:
        return self.target.membership(flat_draws(draws, LABELS).astype(np.int8, copy=False), points)

    def regressors(self, covariates: Floats) -> Floats:
        return self.target.regressors(covariates)

    def pymc(self) -> Any:
        from bayesmix.coxpotts.colours.pymc_model import build_pymc_model

        return build_pymc_model(self)

    def free_variables(self, draws: xr.Dataset) -> xr.Dataset:
        return coding.free_variables(self.target, draws)

    def stored_draws(self, posterior: xr.Dataset) -> xr.Dataset:
        return coding.stored_draws(self.target, self.parameters, posterior)
