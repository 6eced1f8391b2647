"""The colour model under definite settings, laid out for the kernels."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts.colours.chain import ColourChain, empty_moments
from bayesmix.coxpotts.colours.priors import ColourPriors, density_prior
from bayesmix.coxpotts.colours.smooth import Curves
from bayesmix.coxpotts.colours.timed import TimedEffects
from bayesmix.coxpotts.kernels.colours import Problem
from bayesmix.coxpotts.kernels.hazards import EVENT, LOG_START, LOG_STOP, OFFSET, Episodes
from bayesmix.coxpotts.kernels.membership import colour_chances, gather_all_moments
from bayesmix.coxpotts.laws import Membership
from bayesmix.coxpotts.settings import Settings
from bayesmix.coxpotts.study import Patients, Study, patients
from bayesmix.kernels.potts import make_graph


def _tallies(episodes: Episodes, n_rows: int) -> Floats:
    """See `Problem.tallies`."""
    table = episodes.table
    start, stop = np.exp(np.minimum(table[[LOG_START, LOG_STOP]] + table[OFFSET], 300.0))
    events, exposure = (np.bincount(episodes.row, x, n_rows) for x in (table[EVENT], stop - start))
    return np.array([events, exposure * events.sum() / (exposure.sum() or 1.0)])


class ColourTarget:
    """A posterior to sample, and the rule that places rows among its colours."""

    def __init__(self, study: Study, priors: ColourPriors, settings: Settings) -> None:
        assert settings.colours is not None
        self.study, self.settings, self.q = study, settings, settings.colours
        n_rows = len(study.cohort.time)
        self.couplings = sparse.csr_array((n_rows, n_rows))
        if self.q > 1:
            self.couplings = study.neighbourhood(settings).weights / (settings.temperature or 1.0)
        self._curves = Curves(study.cohort, settings.smooth or (), bool(settings.flexible))
        self._timed = TimedEffects(study.cohort, bool(settings.flexible))
        shared = [*self._curves.keys, *self._timed.keys]
        self.keys = [*map(str, range(study.cohort.n_parameters)), *shared]
        """A name for each of a colour's parameters, which holds under any settings."""
        kinds = [key.split()[0] for key in shared]
        self.taus = priors.tau_labels(settings, kinds)
        episodes = self._episodes()
        self.problem = Problem(
            episodes,
            make_graph(self.couplings),
            density_prior(study, bool(settings.densities)),
            priors.hierarchy(settings, kinds),
            np.ascontiguousarray(study.space.points * study.stretch(settings.metric)),
            _tallies(episodes, n_rows),
        )

    def _episodes(self) -> Episodes:
        cohort, timed = self.study.cohort, self._timed.of(patients(self.study, None))
        episodes, piece = cohort.cut_episodes(timed.pieces if timed else np.empty(0))
        columns = [episodes.table, self._curves.fitted[episodes.row].T]
        columns += [(timed.columns[episodes.row] * timed.profiles[piece]).T] if timed else []
        return episodes._replace(table=np.ascontiguousarray(np.vstack(columns)))

    def extend(self, rows: Patients) -> Patients:
        """Add the columns of the shared effects."""
        covariates = np.hstack([rows.covariates, self._curves.columns(rows.covariates)])
        return replace(rows, covariates=covariates, timed=self._timed.of(rows))

    def chain(
        self, labels: Integers, rng: np.random.Generator, seen: np.ndarray | None = None
    ) -> ColourChain:
        """A chain that sees the follow-up of all rows, or of those marked."""
        problem = self.problem
        if seen is not None:
            table, row, bounds = problem.episodes
            kept = seen[row]
            bounds = np.concatenate([[0], np.cumsum(kept)])[bounds]
            episodes = Episodes(np.ascontiguousarray(table[:, kept]), row[kept], bounds)
            problem = problem._replace(episodes=episodes, tallies=_tallies(episodes, len(seen)))
        return ColourChain(problem, self.q, labels, rng)

    def membership(self, labels: np.ndarray, points: Floats | None) -> Membership:
        """See `Engine.membership`. `labels` is (draw, row)."""
        prior, links, located = (
            self.problem.densities,
            self.couplings,
            self.problem.densities.points,
        )
        if points is not None:
            links = sparse.csr_array((len(points), labels.shape[1]))
            if self.q > 1:
                links = self.study.links(self.settings, points) / (self.settings.temperature or 1.0)
            located = points[:, self.study.space.continuous & bool(self.settings.densities)].T
        moments = empty_moments((len(labels), self.q), len(located))
        if len(located):
            gather_all_moments(prior, labels, moments)
        # Integrating the densities out would leave their doubt out of a prediction's interval.
        drawn = points is not None and self.study.conventions > 2

        def chances(rows: Integers) -> tuple[Floats, np.ndarray]:
            result = np.empty((len(labels), len(rows), self.q))
            own = np.full(result.shape[:2], -1, np.int8)
            if points is None:
                own[:] = labels[:, rows]
            block = prior._replace(points=np.array(located[:, rows], order="C"))
            # A fixed seed gives every block of rows, and every call, the same densities.
            graph, rng = make_graph(links[rows]), np.random.default_rng(0)
            colour_chances(graph, block, moments, labels, own, drawn, result, rng)
            return result, np.arange(self.q)

        return chances
