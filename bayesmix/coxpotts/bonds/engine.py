"""The bond partition as `CoxPotts` uses it."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np
import xarray as xr
from scipy import sparse
from sklearn.metrics import pairwise_distances_argmin

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts import summaries
from bayesmix.coxpotts.bonds.chain import BondChain, make_problem
from bayesmix.coxpotts.bonds.priors import BondPriors
from bayesmix.coxpotts.bonds.record import Record, problems
from bayesmix.coxpotts.kernels.bond_rows import joining_chances
from bayesmix.coxpotts.kernels.hazards import Bounds
from bayesmix.coxpotts.laws import LABELS, Membership
from bayesmix.coxpotts.settings import Settings, critical_temperature
from bayesmix.coxpotts.study import DEFAULT_NEIGHBOURS, Patients, Study
from bayesmix.errors import ConvergenceWarning, InputError, warn
from bayesmix.kernels.potts import make_graph
from bayesmix.posterior.draws import flat_draws
from bayesmix.running.continuing import draw_on
from bayesmix.running.options import SamplingOptions
from bayesmix.running.sampled import Sampled
from bayesmix.running.threads import running

_WARM_UP = 500
_COLOURS = 10
_MOST_CELLS = 50
_MOST_STORED_PARAMETERS = 10_000_000
_STAND_INS = 30
_APPROXIMATE = (
    "The published sampler is approximate: it accepts partitions on Laplace's evidence, and "
    'never corrects its draws of the parameters. sampler="local" is exact.'
)


class BondEngine:
    """See `coxpotts.engine.Engine`. Open settings follow fixed rules, without pilot runs."""

    evidence = None

    def __init__(self, study: Study, stated: Settings, priors: BondPriors) -> None:
        asked = {"densities=True": stated.densities, "flexible=True": stated.flexible}
        for what, wanted in (asked | {"strata()": study.cohort.strata}).items():
            if wanted:
                raise InputError(f'{what} needs partition="colours".')
        if stated.colours == 1:
            raise InputError(
                'partition="bonds" needs at least 2 colours. For one regression, pass colours=1 '
                "and leave partition out."
            )
        self._study, self._priors = study, priors
        colours = stated.colours or _COLOURS
        # Colder chains mix worse and merge true clusters. With few colours the critical
        # temperature is so high that too many rows would stand alone.
        usual = critical_temperature(max(colours, _COLOURS))
        self._colours, self._temperature = colours, stated.temperature or float(f"{usual:.3g}")
        self.settings = Settings(
            colours,
            self._temperature,
            stated.neighbours or DEFAULT_NEIGHBOURS,
            stated.bandwidth or 1.0,
            stated.metric or {},
            densities=False,
        )

    @property
    def parameters(self) -> Mapping[str, Sequence[str]]:
        labels = summaries.averaged_labels(self._study.cohort)
        labels |= {"clusters": ["clusters"], "deviance": ["deviance"]}
        return {name: names for name, names in labels.items() if names}

    def facts(self) -> dict[str, str]:
        return {"Partition": "components of the bonds", **self.settings.describe()}

    def priors(self) -> dict[str, str]:
        return self._priors.describe()

    def _couplings(self, points: Floats | None = None) -> sparse.csr_array:
        study, settings = self._study, self.settings
        if points is None:
            couplings = study.neighbourhood(settings).weights / self._temperature
        else:
            couplings = study.links(settings, points) / self._temperature
        couplings.eliminate_zeros()
        return couplings

    def _cells(self, rng: np.random.Generator) -> Integers:
        """Small random regions to start from, since clusters merge more readily than they split."""
        points = self._study.space.points * self._study.stretch(self.settings.metric)
        count = min(math.isqrt(len(points)), _MOST_CELLS)
        centres = points[rng.choice(self._study.order, count, replace=False)]
        return np.asarray(pairwise_distances_argmin(points, centres))

    def sample(self, options: SamplingOptions, rng: np.random.Generator) -> Sampled:
        options.require_sampler(("auto", "local", "published"))
        if published := options.sampler == "published":
            warn(_APPROXIMATE)
        tune = _WARM_UP if options.tune is None else options.tune
        sampled = self._run(self._priors.episodes(), options, tune, rng)
        doubts = problems(sampled.statistics, published)
        for doubt in doubts:
            warn(doubt, ConvergenceWarning)
        labels = (sampled.posterior if sampled.thinned is None else sampled.thinned)[LABELS]
        shrunk = self._priors.shrinkage_note(labels.to_numpy()[:, -1])
        return replace(sampled, notes=[*sampled.notes, *doubts, *shrunk])

    def sample_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        source, columns = self._priors.episodes()
        # The first row holds the pseudo-events, which are part of the prior.
        columns[1:] = -1
        unseen, options = (source, columns), SamplingOptions(draws, chains=1)
        return self._run(unseen, options, _WARM_UP, rng, thin=False).posterior

    def _run(
        self,
        episodes: tuple[Floats, Bounds],
        options: SamplingOptions,
        tune: int,
        rng: np.random.Generator,
        thin: bool = True,
    ) -> Sampled:
        began, cohort = time.perf_counter(), self._study.cohort
        published = options.sampler == "published"
        problem = make_problem(self._couplings(), self._colours, self._priors.fused())
        chains = [
            BondChain(problem, episodes, self._cells(stream), published, stream)
            for stream in rng.spawn(options.chains)
        ]
        with running(options, tune) as runner:
            runner.run(chains, tune, 0.0, lambda *_: None)
            # Without a warm-up to tell, any row may come to stand alone.
            slots = max(c.n_components for c in chains) if tune >= 20 else len(cohort.time)
            size = options.chains * options.draws * slots * cohort.n_parameters
            thinning = max(options.thin_effects, thin * math.ceil(size / _MOST_STORED_PARAMETERS))

            def stretch(part: SamplingOptions) -> Sampled:
                record, notes = Record(cohort, part), [_APPROXIMATE] * published
                runner.run(chains, part.draws, 0.0, record.keep)
                if (step := part.thin_effects) > options.thin_effects:
                    notes.append(
                        f"There are many clusters, so they are stored at one draw in {step}."
                    )
                groups = *record.posterior(self.parameters), record.statistics()
                return Sampled(*groups, "published" if published else "local", tune, notes=notes)

            return draw_on(runner, chains, replace(options, thin_effects=thinning), stretch, began)

    def log_prior(self, draws: xr.Dataset) -> NoReturn:
        raise InputError("With bonds the number of parameters varies, so no prior can be scaled.")

    def for_study(self, study: Study) -> "BondEngine":
        return BondEngine(study, self.settings, self._priors.for_cohort(study.cohort))

    def membership(self, draws: xr.Dataset, points: Floats | None) -> Membership:
        labels, links = flat_draws(draws, LABELS).astype(np.int32), self._couplings(points)
        # A row so remote that all its weights underflow is placed like a random patient.
        stand_ins = np.zeros((1, links.shape[1]))
        stand_ins[0, self._study.order[:_STAND_INS]] = np.finfo(float).eps
        remote = sparse.csr_array((np.diff(links.indptr) == 0)[:, None].astype(float))
        links = sparse.csr_array(links + remote @ sparse.csr_array(stand_ins))

        def chances(rows: Integers) -> tuple[Floats, np.ndarray]:
            graph = make_graph(links[rows])
            shape = len(labels), len(rows), int(np.diff(graph.start).max(initial=1))
            weights, clusters = np.zeros(shape), np.zeros(shape, np.int64)
            used = joining_chances(graph, labels, weights, clusters)
            return weights[..., :used].copy(), clusters[..., :used]

        return chances

    def extend(self, rows: Patients) -> Patients:
        return rows

    def pymc(self) -> NoReturn:
        raise InputError(
            'partition="bonds" has no PyMC model, because its number of parameters changes with '
            'the number of clusters. Call fit(), or use partition="colours".'
        )

    def free_variables(self, draws: xr.Dataset) -> xr.Dataset:
        return xr.Dataset()

    def stored_draws(self, posterior: xr.Dataset) -> NoReturn:
        self.pymc()
