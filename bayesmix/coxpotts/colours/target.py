"""The colour model under definite settings, laid out for the kernels."""

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts.colours.chain import ColourChain, empty_moments
from bayesmix.coxpotts.colours.priors import ColourPriors, density_prior
from bayesmix.coxpotts.colours.smooth import Curves
from bayesmix.coxpotts.kernels.colours import Problem
from bayesmix.coxpotts.kernels.membership import colour_chances, gather_all_moments
from bayesmix.coxpotts.laws import Membership
from bayesmix.coxpotts.settings import Settings
from bayesmix.coxpotts.study import Study
from bayesmix.kernels.potts import make_graph


class ColourTarget:
    """A posterior to sample, and the rule that places rows among its colours."""

    def __init__(self, study: Study, priors: ColourPriors, settings: Settings) -> None:
        assert settings.colours is not None
        self.study, self.settings, self.q = study, settings, settings.colours
        n_rows = len(study.cohort.time)
        self.couplings = sparse.csr_array((n_rows, n_rows))
        if self.q > 1:
            self.couplings = study.neighbourhood(settings).weights / (settings.temperature or 1.0)
        self.curves = Curves(study.cohort, settings.smooth or ())
        episodes, extra = study.cohort.episodes, self.curves.fitted
        self.problem = Problem(
            episodes._replace(table=np.array([*episodes.table, *extra[episodes.row].T])),
            make_graph(self.couplings),
            density_prior(study, bool(settings.densities)),
            priors.hierarchy(self.q, extra.shape[1]),
        )

    def regressors(self, covariates: Floats) -> Floats:
        return np.hstack([covariates, self.curves.columns(covariates)])

    def chain(self, labels: Integers, rng: np.random.Generator) -> ColourChain:
        return ColourChain(self.problem, self.q, labels, rng)

    def prior_chain(self, labels: Integers, rng: np.random.Generator) -> ColourChain:
        """A chain that sees no follow-up."""
        table, row, bounds = episodes = self.problem.episodes
        unseen = episodes._replace(table=table[:, :0].copy(), row=row[:0], bounds=0 * bounds)
        return ColourChain(self.problem._replace(episodes=unseen), self.q, labels, rng)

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

        def chances(rows: Integers) -> tuple[Floats, np.ndarray]:
            result = np.empty((len(labels), len(rows), self.q))
            own = np.full(result.shape[:2], -1, np.int8)
            if points is None:
                own[:] = labels[:, rows]
            block = np.array(located[:, rows], order="C")
            colour_chances(make_graph(links[rows]), prior, moments, block, labels, own, result)
            return result, np.arange(self.q)

        return chances
