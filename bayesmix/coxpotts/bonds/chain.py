"""One chain of either bond sampler."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts.kernels import bond_sampler
from bayesmix.coxpotts.kernels.bond_laplace import Component
from bayesmix.coxpotts.kernels.bond_prior import FusedPrior
from bayesmix.coxpotts.kernels.bond_rows import Bonds, Search
from bayesmix.coxpotts.kernels.bond_sampler import N_STATISTICS, Problem, Workspace
from bayesmix.coxpotts.kernels.hazards import N_BUFFERS, Bounds
from bayesmix.kernels.handles import Handle
from bayesmix.kernels.potts import make_graph
from bayesmix.running.continuing import pack, unpack


@dataclass(frozen=True, eq=False)
class BondDraw:
    """Components are numbered from 0, in the order of their first rows."""

    statistics: Floats
    labels: np.ndarray
    theta: Floats


def make_problem(couplings: sparse.csr_array, colours: int, prior: FusedPrior) -> Problem:
    """From symmetric weights over the temperature."""
    graph = make_graph(couplings)
    # Sorting the edges by their far ends lists the reverse of each in turn.
    mirror = np.argsort(graph.neighbour, kind="stable").astype(np.int64)
    return Problem(graph, mirror, colours, prior)


class BondChain:
    """A chain that starts with every edge bonded whose rows share a cell."""

    def __init__(
        self,
        problem: Problem,
        episodes: tuple[Floats, Bounds],
        cells: Integers,
        published: bool,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._published, self.rng = problem, published, rng
        graph, prior, n_rows = problem.graph, problem.prior, len(cells)
        source, columns = episodes
        size = prior.n_intervals * len(prior.power) + len(prior.beta_scale)
        within = np.repeat(cells, np.diff(graph.start)) == cells[graph.neighbour]

        def integers() -> Bounds:
            return np.full(n_rows, -1, np.int64)

        def bonds() -> Bonds:
            bonded, theta = within & (graph.coupling > 0), np.zeros((2 * n_rows, size))
            return Bonds(bonded, np.zeros(n_rows, np.uint32), theta, integers())

        part = Component(
            source=source,
            episode=columns,
            table=np.zeros(source.shape),
            bounds=np.zeros(prior.n_intervals + 1, np.int64),
            mode=np.zeros(size),
            root=np.zeros((size, size)),
            vectors=np.zeros((2, size)),
            buffers=np.zeros((N_BUFFERS, source.shape[1])),
        )
        parent, (pull, weights) = np.zeros(n_rows, np.uint32), np.zeros((2, n_rows))
        search = Search(integers(), integers(), integers(), parent, pull, weights)
        self._work = Workspace(bonds(), bonds(), part, search, integers(), np.zeros(n_rows, bool))
        self._handles = cast(tuple[Any, Any], (Handle(problem), Handle(self._work)))
        evidences = np.zeros(n_rows)
        bond_sampler.start(*self._handles, evidences)
        self.first_evidence = float(evidences.sum())
        """The log of Laplace's evidence for the starting partition."""
        self.width = n_rows * size

    @property
    def _firsts(self) -> np.ndarray:
        labels = self._work.state.labels
        return np.asarray(labels == np.arange(len(labels)))

    @property
    def n_components(self) -> int:
        return int(self._firsts.sum())

    def state(self) -> Floats:
        """See `running.continuing.Resumable`. Each component's parameters are at its first row."""
        bonds = self._work.state
        return pack(bonds.bonded, bonds.theta[: len(bonds.labels)])

    def restore(self, state: Floats) -> bool:
        bonds, problem = self._work.state, self._problem
        bonded = state[: len(bonds.bonded)] == 1
        if not (np.isfinite(state).all() and np.array_equal(bonded, bonded[problem.mirror])):
            return False
        bonds.bonded[:] = bonded
        bond_sampler.start(*self._handles, np.zeros(len(bonds.labels)))
        unpack(state[len(bonded) :], bonds.theta[: len(bonds.labels)])
        return True

    def advance(self, n_draws: int, gain: float = 0.0) -> list[BondDraw]:
        """Make draws. Nothing is tuned, so `gain` has no effect."""
        state, draws = self._work.state, []
        kind = np.min_scalar_type(-len(state.labels))
        for _ in range(n_draws):
            figures = np.zeros(N_STATISTICS)
            bond_sampler.iterate(*self._handles, self._published, figures, self.rng)
            firsts = self._firsts
            labels = (np.cumsum(firsts) - 1)[state.labels].astype(kind)
            draws.append(BondDraw(figures, labels, state.theta[: len(firsts)][firsts]))
        return draws
