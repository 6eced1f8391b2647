"""Monotonic effects of ordered levels: mo(x) (Bürkner and Charpentier, 2020)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.identification import spans
from bayesmix.data.design.variables import Categorical
from bayesmix.data.formula.syntax import Call, Node, label
from bayesmix.data.formula.values import Scope
from bayesmix.data.table.columns import column_kind
from bayesmix.kernels.precisions import precision_weights
from bayesmix.posterior.draws import labelled_draws
from bayesmix.posterior.protocol import Panel
from bayesmix.priors.blocks import Block, Library
from bayesmix.priors.defaults import default_prior
from bayesmix.priors.laws import Prior
from bayesmix.priors.stated import Stated
from bayesmix.terms.arguments import Arguments
from bayesmix.terms.base import Setting, term_for
from bayesmix.terms.lines import line_width
from bayesmix.terms.written import Scores, Written

_MOST_LEVELS = 25


@precision_weights
def step_shares(parameters: Floats, table: Floats, weights: Floats, _: Floats) -> float:
    """Break a stick: each parameter is the share that one step takes of what is left."""
    left = 1.0
    for j in range(int(table[0])):
        weights[j] = left * parameters[j]
        left -= weights[j]
    weights[int(table[0])] = left
    return 0.0


@term_for("mo")
class Monotonic(Written):
    """Zero at the lowest level. As in brms, the coefficient is the mean step between levels.

    The steps' shares of the whole have a uniform Dirichlet prior. Users read their running sums.
    """

    def __init__(self, call: Call, setting: Setting) -> None:
        super().__init__(arguments := Arguments(call, setting.design, (), ["x"]), setting)
        self._node = arguments.given["x"]
        column, factor, name = (
            arguments.column(self._node),
            arguments.factor(self._node),
            label(self._node),
        )
        if column_kind(column) == "text":
            raise arguments.refuse(
                f"{name} is text, which has no order. Make it an ordered categorical, or write "
                f"mo(factor({name}, levels=c('low', 'middle', 'high')))."
            )
        self.levels, self.codes, self.n_steps = factor.labels, factor.codes, len(factor.labels) - 1
        if not 3 <= len(self.levels) <= _MOST_LEVELS:
            advice = "Use it as it is" if self.n_steps < 2 else f"Group them, or use s({name})"
            raise arguments.refuse(
                f"{name} has {len(self.levels):,} distinct values, and this takes from 3 to "
                f"{_MOST_LEVELS}. {advice}."
            )
        fixed = np.column_stack([np.ones(len(self.codes)), setting.design.rows.fixed])
        if spans(fixed, self.codes[:, None].astype(float)):
            raise arguments.refuse(f"{name} is also among the formula's terms. Keep one of them.")
        unit, defaults = 1 / self.codes.std(), setting.defaults
        prior = default_prior("Normal", line_width(setting) * unit, 0.0)
        sticks = [Prior("Beta", (1.0, float(self.n_steps - j))) for j in range(1, self.n_steps)]
        self.blocks = [
            Block(
                "mo",
                [self.name],
                [prior],
                [0.1 * defaults.sd_start * unit],
                defaults.classes[:1],
                unit=defaults.sd_start * unit,
            ),
            Block(
                "mo_share",
                [f"share({self.name})[{level}]" for level in self.levels[1:-1]],
                sticks,
                [1 / (self.n_steps - j) for j in range(self.n_steps - 1)],
                transformed="stick",
                shown=["a running sum of Dirichlet(1)"] * len(sticks),
            ),
        ]

    def choose_priors(self, stated: Stated) -> None:
        self.blocks = [self.blocks[0].with_stated(stated), self.blocks[1]]

    def uses(self) -> tuple[Sequence[Node], Sequence[Node]]:
        return [Call("factor", (self._node,))], ()

    def report(self, library: Library, free: Sequence[Any]) -> Sequence[Any]:
        left = library.exp(library.cumsum(library.log1p(-free[1]), axis=-1))
        return [free[0], 1 - left]

    def unreport(self, reported: Sequence[Floats]) -> Sequence[Floats]:
        left = np.insert(1 - reported[1], 0, 1.0, axis=-1)
        return [reported[0], 1 - left[..., 1:] / left[..., :-1]]

    def by_level(self, library: Library, reported: Sequence[Any]) -> Any:
        slope, sums = reported
        shares = library.concatenate([0 * slope, sums, 0 * slope + 1], axis=-1)
        return slope * self.n_steps * shares

    def in_draws(self, draws: xr.Dataset) -> Floats:
        """Each level's effect, as (draws, levels)."""
        reported = [labelled_draws(draws, block.variable, block.labels) for block in self.blocks]
        return np.asarray(self.by_level(np, reported))

    def steps(self) -> Floats:
        """The column, as (step, row), that the coefficient and each step's share multiply."""
        return np.asarray(self.n_steps * (self.codes > np.arange(self.n_steps)[:, None]), float)

    def encode(self, new: Any) -> Integers:
        column = self.arguments.column(self._node, new)
        known = Categorical(label(self._node), tuple(self.levels))
        return known.encode(Scope(self._node, column.index, {}, False), column)

    def panels(self, draws: xr.Dataset, scores: Callable[[], Scores]) -> Sequence[Panel]:
        from bayesmix.figures import canvas
        from bayesmix.terms.pictures import band

        figure, axes = canvas.new_axes(label(self._node), "Effect")
        band(axes, places := np.arange(len(self.levels)), self.in_draws(draws))
        axes.set_xticks(
            places, [canvas.shorten(x, 12) for x in self.levels], rotation=30 * (self.n_steps > 4)
        )
        text = "Each level against the lowest: the posterior mean and its 95% band."
        return [Panel(self.name, text, figure)]
