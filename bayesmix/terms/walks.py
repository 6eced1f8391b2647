"""Random walks over time: rw(time, order=1)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows, Rows
from bayesmix.data.formula.syntax import Call, Node, label
from bayesmix.engine.latent import Precision
from bayesmix.posterior.draws import flat_draws
from bayesmix.posterior.protocol import Panel
from bayesmix.priors.blocks import Library
from bayesmix.terms import markov, pictures
from bayesmix.terms.arguments import Arguments
from bayesmix.terms.base import Setting, term_for
from bayesmix.terms.intrinsic import Intrinsic
from bayesmix.terms.levels import Contribution
from bayesmix.terms.lines import Line, is_new_line
from bayesmix.terms.penalties import scaled_precision
from bayesmix.terms.written import Scores, WrittenTerm, one_level

# Beyond these many of the smallest gap, rounding would swamp the prior's weakest directions.
_MOST_STEPS = {1: 1e9, 2: 5e3}
_MOST_FURTHER_STEPS = 2000


def _differences(gaps: Floats) -> Any:
    return sparse.diags_array(
        [-1 / gaps, 1 / gaps], offsets=[0, 1], shape=(len(gaps), len(gaps) + 1)
    )


class Walk(WrittenTerm):
    """It sums to zero over its times, and at order 2 has no slope, which is a term of its own.

    A step's variance grows with its gap, as in a Brownian motion or its integral.
    """

    grouped = False
    lines: Sequence[Line] = ()

    def __init__(self, arguments: Arguments, setting: Setting) -> None:
        super().__init__(arguments, setting)
        self._node, self.order = arguments.given["time"], arguments.whole("order", 1, 1, 2)[0]
        arguments.variables = [self._node]
        self._of_rows = arguments.numbers(self._node)
        self._times = self._grid(np.unique(self._of_rows))
        gaps, count = np.diff(self._times), len(self._times)
        self._span = float(gaps.sum())
        steps = _differences(gaps := gaps / self._span)
        self._lengths = gaps if self.order == 1 else (gaps[1:] + gaps[:-1]) / 2
        steps = steps if self.order == 1 else _differences(self._lengths) @ steps
        centred = self._times - self._times.mean()
        null = np.array([np.ones(count), centred][: self.order])
        null /= np.linalg.norm(null, axis=1, keepdims=True)
        structure = steps.T @ sparse.diags_array(self._lengths) @ steps
        ends = np.array([0, count - 1][: self.order])
        self._prior = Intrinsic(structure, sparse.csr_array(null), ends, np.zeros(count, int))
        self.fitted = one_level(np.searchsorted(self._times, self._of_rows))
        shown = arguments.shown(self._node, self._times)
        self.set_levels(list(shown) if shown.dtype.kind == "M" else shown.tolist())
        self.blocks = [self.spread_block(heavy=self.order == 2)]

    def _grid(self, times: Floats) -> Floats:
        """At order 2, long gaps are filled with times that have no rows."""
        name, gaps = label(self._node), np.diff(times)
        if len(times) < self.order + 2:
            raise self.arguments.refuse(
                f"{name} has only {len(times)} distinct values, and this walk needs "
                f"{self.order + 2}. Use it as a factor."
            )
        if gaps.sum() > _MOST_STEPS[self.order] * gaps.min():
            raise self.arguments.refuse(
                f"{name} spans more than {_MOST_STEPS[self.order]:,.0f} times its smallest gap, "
                f"{gaps.min():g}. Round it, or use s({name})."
            )
        pieces = np.maximum((gaps / np.quantile(gaps, 0.5, method="lower") + 0.4).astype(int), 1)
        places = np.r_[0, np.cumsum(pieces)]
        return times if self.order == 1 else np.interp(np.arange(places[-1] + 1), places, times)

    def uses(self) -> tuple[Sequence[Node], Sequence[Node]]:
        # A walk of order 1 has no slope anywhere.
        return [self._node if self.order == 2 else Call("floor", (self._node,))], ()

    def precision(self) -> Precision:
        return scaled_precision(self._prior.precision, self._prior.null)

    def effects(self, library: Library, free: Sequence[Any], standard: Any) -> Any:
        return (free[0] * self._prior.project(standard[..., 0]))[..., None]

    def standardise(self, free: Sequence[Floats], effects: Floats) -> Floats:
        return effects / free[0][..., None]

    def draw_standard(self, count: int, rng: np.random.Generator) -> Floats:
        return self._prior.draw(count, rng)[..., None]

    def standard_variable(self) -> Any:
        import pymc as pm

        values = pm.Flat(self.standard_name, dims=self.dims)
        pm.Potential(f"walk_{self.stem}", self._prior.log_density(values[:, 0]))
        return values

    def _locate(self, times: Floats) -> GroupRows:
        return markov.locate(1j * self._times, 1j * times, 1e-12 * np.abs(self._times).max())

    def encode(self, new: Any, rows: Rows) -> GroupRows:
        if new is None:
            return self.fitted
        times = self.arguments.numbers(self._node, new)
        self.arguments.warn_outside(self._node, times, self._times[[0, -1]], rows.index)
        return self._locate(times)

    def contribution(self, draws: xr.Dataset, rows: GroupRows, stream: list[int]) -> Contribution:
        if (rows.codes < len(self.levels)).all():
            return super().contribution(draws, one_level(rows.codes), stream)
        sd = self.sd(draws)
        rate = sd**2 / self._prior.scale[0]
        if self.order == 2:
            places = (rows.values[:, 0].imag - self._times[0]) / self._span
            grid = (self._times - self._times[0]) / self._span
            return _Extended(self, draws, grid, places, rate, stream)

        def bridge(before: Floats, after: Floats) -> tuple[Floats, Floats, Floats]:
            a, b = (1 / np.maximum(gap / self._span, 1e-200) for gap in (before, after))
            return a / (a + b), b / (a + b), rate / (a + b)

        return markov.Continued(self, draws, rows, sd, stream, 1j * self._times, bridge)

    def panels(self, draws: xr.Dataset, scores: Callable[[], Scores]) -> Sequence[Panel]:
        def values(points: Floats) -> Floats:
            every = np.arange(len(points))
            found = self.contribution(draws, self._locate(points[:, 0]), [0])
            found.leave_new()
            lines = (flat_draws(draws, x.variable)[..., 0] @ x.column(points).T for x in self.lines)
            return np.asarray(found.value(every) + sum(lines))

        shape = pictures.Shape("", values, np.ones(len(self._of_rows), bool))
        return pictures.shape_panels(self, self._of_rows[:, None], [shape], scores())


class _Extended(Contribution):
    """A walk of order 2 goes on in steps beyond its ends, and is straight between its times."""

    def __init__(
        self,
        walk: Walk,
        draws: xr.Dataset,
        grid: Floats,
        places: Floats,
        rate: Floats,
        stream: list[int],
    ) -> None:
        super().__init__(
            walk, draws, one_level(np.zeros(len(places), np.intp)), lambda: rate, stream
        )
        self.require_stored()
        self._places, values, usual = places, self.known[..., 0], float(np.median(np.diff(grid)))
        for side, reach in enumerate((places.max() - 1, -places.min())):
            if reach > 0:
                step, rng = (
                    max(usual, reach / _MOST_FURTHER_STEPS),
                    np.random.default_rng([*stream, side]),
                )
                gaps = np.r_[grid[-1] - grid[-2], np.full(int(reach / step) + 1, step)]
                noise = rng.standard_normal((len(gaps) - 1, len(values))).T
                bends = noise * np.sqrt(rate * (gaps[1:] + gaps[:-1]) / 2)
                slopes = (values[:, -1:] - values[:, -2:-1]) / gaps[0] + bends.cumsum(axis=1)
                values = np.hstack([values, values[:, -1:] + step * slopes.cumsum(axis=1)])
                grid = np.r_[grid, grid[-1] + gaps[1:].cumsum()]
            grid, values = -grid[::-1], values[:, ::-1]
        self._grid, self._path = grid, values

    def value(self, rows: Integers) -> Floats:
        place = np.interp(self._places[rows], self._grid, np.arange(len(self._grid)))
        below = np.minimum(place.astype(int), len(self._grid) - 2)
        share = place - below
        return np.asarray((1 - share) * self._path[:, below] + share * self._path[:, below + 1])


@term_for("rw")
def _walk(call: Call, setting: Setting) -> list[WrittenTerm]:
    walk = Walk(arguments := Arguments(call, setting.design, (), ("time", "order")), setting)
    if walk.order == 2 and is_new_line(setting, arguments.points()[:, 0]):
        walk.lines = [Line(arguments, setting)]
    return [walk, *walk.lines]
