"""One chain of the compiled sampler."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmix.arrays import Floats, Integers, carve
from bayesmix.coxpotts.colours.priors import PINNED
from bayesmix.coxpotts.kernels import colours
from bayesmix.coxpotts.kernels.colours import N_STATISTICS, Problem, Workspace
from bayesmix.coxpotts.kernels.densities import Moments
from bayesmix.coxpotts.kernels.hazards import N_BUFFERS
from bayesmix.coxpotts.kernels.hierarchy import Anchors, Sorted, State
from bayesmix.coxpotts.kernels.splitting import N_BINS, Cut
from bayesmix.kernels.handles import Handle
from bayesmix.running.continuing import pack, unpack

GAIN = 0.1
# A split ignores the covariates' densities, so it would seldom suit colours that have them.
_CHANCES, _CHANCES_WITH_DENSITIES = (1.0, 0.2, 0.0, 0.5), (1.0, 0.1, 0.1, 0.0)


@dataclass(frozen=True, eq=False)
class ColourDraws:
    """Arrays whose first axis runs over draws."""

    statistics: Floats
    tau: Floats
    centre: Floats
    theta: Floats
    labels: np.ndarray
    member: Integers
    """Which of the averaged settings each draw was made under."""

    @property
    def shares(self) -> Floats:
        """The share of the rows in each colour."""
        counts = [np.bincount(labels, minlength=self.theta.shape[1]) for labels in self.labels]
        return np.asarray(np.array(counts) / self.labels.shape[1])

    def __getitem__(self, draws: slice) -> "ColourDraws":
        return ColourDraws(*(values[draws] for values in vars(self).values()))


def empty_moments(shape: tuple[int, ...], size: int) -> Moments:
    return Moments(np.zeros(shape), np.zeros((*shape, size)), np.zeros((*shape, size, size)))


def _state(q: int, size: int, n_taus: int) -> State:
    rows = q + 1, size
    shapes = [(n_taus,), (size,), rows, rows, (q, size), (*rows, size), (q + 2,), (size,)]
    storage, *views = carve(*(int(np.prod(shape)) for shape in shapes))
    return State(storage, *(view.reshape(shape) for view, shape in zip(views, shapes, strict=True)))


class ColourChain:
    """A chain's labels, parameters, tuning and scratch space."""

    def __init__(
        self, problem: Problem, q: int, labels: Integers, rng: np.random.Generator
    ) -> None:
        self.problem, self.rng = problem, rng
        prior, table = problem.prior, problem.episodes.table
        size, n_taus, n_rows = len(prior.scale), len(prior.tau_scale), len(labels)
        longest, n_axes = max(table.shape[1], n_rows), len(problem.densities.points)
        reach = np.where(
            prior.scale > PINNED, prior.scale, np.append(prior.tau_scale, 1)[prior.block]
        )
        self.work = Workspace(
            labels=np.array(labels, np.uint32),
            state=_state(q, size, n_taus),
            proposed=_state(q, size, n_taus),
            anchors=Anchors(
                np.zeros(size), 1 / reach**2, np.zeros((q, size)), np.full(n_taus, 0.7)
            ),
            by_colour=Sorted(
                table=np.empty(table.shape),
                bounds=np.zeros((q, len(problem.episodes.bounds)), np.int64),
                mode=np.zeros((q, size)),
                linear=np.zeros((q, size)),
                matrix=np.zeros((q, size, size)),
                buffers=np.zeros((N_BUFFERS, longest)),
                vectors=np.zeros((2, size)),
                squares=np.zeros((1, size, size)),
            ),
            moments=empty_moments((q,), n_axes),
            field=np.zeros((n_rows, q)),
            sums=np.zeros((n_rows, q)),
            places=np.zeros(longest, np.uint32),
            affine=np.zeros((max(n_axes, 1), n_axes + 1)),
            previous=np.zeros(n_rows, np.uint32),
            cut=Cut(
                along=np.zeros(n_rows),
                beyond=np.zeros(n_rows),
                bins=np.zeros((2, N_BINS)),
                rates=np.ones(2),
                launch=np.zeros(n_rows, np.uint32),
            ),
            chances=np.array(_CHANCES_WITH_DENSITIES if n_axes else _CHANCES),
            stale=np.ones(1, bool),
        )
        self.work.state.log_tau[:] = np.log(prior.tau_scale)
        self._handles: tuple[Any, Any] = Handle(problem), Handle(self.work)
        self.width = n_rows // 8 + q * size
        self.sweeps = 1
        """Iterations that make one draw."""
        self.restart = True
        """Whether the next draw starts from the parameters' mode, given the labels."""

    def state(self) -> Floats:
        """See `running.continuing.Resumable`."""
        return pack(self.work.labels, self.work.state.storage, *self.work.anchors)

    def restore(self, state: Floats) -> bool:
        work = self.work
        if not np.isin(state[: len(work.labels)], range(len(work.state.theta))).all():
            return False
        unpack(state, work.labels, work.state.storage, *work.anchors)
        self.restart, work.stale[0] = False, True
        return bool(np.isfinite(work.state.theta).all())

    def advance(self, n_draws: int, gain: float = 0.0) -> ColourDraws:
        """Make draws. A positive `gain` tunes the proposals, and so is for warm-up only."""
        state = self.work.state
        q, size = state.theta.shape
        ends = N_STATISTICS + np.cumsum([0, len(state.log_tau), size, q * size])
        draws = np.empty((n_draws * self.sweeps, ends[-1]))
        labels = np.empty((len(draws), len(self.work.labels)), np.int8)
        colours.advance(*self._handles, self.restart, gain, draws, labels, self.rng)
        self.restart &= not n_draws
        draws, labels = (
            draws[self.sweeps - 1 :: self.sweeps],
            labels[self.sweeps - 1 :: self.sweeps],
        )
        statistics, log_tau, centre, theta = np.hsplit(draws, ends[:-1])
        return ColourDraws(
            statistics,
            np.exp(log_tau),
            centre,
            theta.reshape(n_draws, q, size),
            labels,
            np.zeros(n_draws, int),
        )
