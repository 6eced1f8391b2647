"""Penalised smooths: s(x), s(x, z), te(x, z) and t2(x, z)."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg, special

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows, Rows
from bayesmix.data.design.identification import spans
from bayesmix.data.design.matrices import check_size
from bayesmix.data.design.variables import Categorical
from bayesmix.data.formula.syntax import Call, Node, label
from bayesmix.data.formula.values import Scope
from bayesmix.engine.latent import Precision
from bayesmix.posterior.draws import flat_draws
from bayesmix.posterior.protocol import Panel
from bayesmix.priors.blocks import Library
from bayesmix.terms import pictures, splines
from bayesmix.terms.arguments import Arguments
from bayesmix.terms.base import Setting, term_for
from bayesmix.terms.levels import Contribution, DenseContribution
from bayesmix.terms.lines import is_new_line, line_width
from bayesmix.terms.memberships import RandomSmooth
from bayesmix.terms.penalties import diagonal_precision
from bayesmix.terms.written import Scores, WrittenTerm, every_level

_USUAL_SIZES = {1: 10, 2: 30, 3: 60}
_MARGIN_SIZE = 5
_LARGEST_SIZE = 200
_MOST_COLUMNS = 1000
_TOO_SMALL = 0.01


def _row_products(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


@term_for("s", "te", "t2")
def _smooth(call: Call, setting: Setting) -> WrittenTerm:
    arguments = Arguments(call, setting.design, ("k", "by", "bs", "knots"))
    random = call.bare_function == "s" and arguments.constants("bs") == ("re",)
    return (RandomSmooth if random else Smooth)(arguments, setting)


class Smooth(WrittenTerm):
    """Each column has one independent effect. The straight lines among them are not penalised.

    An SD is the prior root mean square of the curved part, so it has the predictor's unit.
    """

    dense, grouped = True, False

    def __init__(self, arguments: Arguments, setting: Setting) -> None:
        super().__init__(arguments, setting)
        self._points, self._by = arguments.points(), arguments.given.get("by")
        count, self._tensor = self._points.shape[1], arguments.call.bare_function != "s"
        if count > 3 or len(set(arguments.variables)) < count:
            raise arguments.refuse("a smooth takes one, two or three different variables.")
        self._margins = [[j] for j in range(count)] if self._tensor else [list(range(count))]
        self._kinds = arguments.each("bs", "cr" if self._tensor else "tp", len(self._margins))
        if not set(self._kinds) <= set(splines.KINDS if len(self._margins) == count else ["tp"]):
            raise arguments.refuse(
                'bs must be "tp", "cr", "ps", "cc" or "re". Of these, s() of several variables '
                'takes only "tp" and "re", and te() all but "re".'
            )
        self._distinct = [len(np.unique(self._points[:, at], axis=0)) for at in self._margins]
        self._ends, self._sizes = self._read_ends(), self._read_sizes()
        self._bases = self._learn(self._sizes)
        self._read_by()
        penalties = self._constrain()
        copies, n_sds = len(self._by_levels) or 1, len(penalties)
        self._kept = np.ones(penalties.shape[1] * copies, bool)
        if len(self._kept) > _MOST_COLUMNS:
            raise arguments.refuse(
                f"it would have {len(self._kept):,} columns, and the limit is "
                f"{_MOST_COLUMNS:,}. Lower k, or merge levels of by=."
            )
        check_size(len(self._points), len(self._kept))
        columns = self._columns(self._curves(self._points), self._by_values(None))
        self._keep_new_lines(columns, np.kron(np.eye(copies), penalties).astype(float))
        self.fitted = every_level(columns if self._kept.all() else columns[:, self._kept])
        self.set_levels(range(1, self._kept.sum() + 1))
        margins = [f"[{label(node)}]" for node in arguments.variables] if n_sds > 1 else [""]
        levels = [f"[{level}]" for level in self._by_levels] or [""]
        self.blocks = [self.spread_block([a + b for a in levels for b in margins], heavy=True)]

    def _read_ends(self) -> Floats | None:
        if not (ends := self.arguments.constants("knots")):
            return None
        numbers = all(isinstance(end, float) and np.isfinite(end) for end in ends)
        if self._kinds.count("cc") != 1 or not numbers or len(set(ends)) != 2:
            raise self.arguments.refuse(
                'knots gives the two ends of one cycle, as in bs="cc", knots=c(0, 24).'
            )
        return np.unique(np.array(ends, float))

    def _read_sizes(self) -> list[int]:
        arguments, count = self.arguments, self._points.shape[1]
        usual = _MARGIN_SIZE if self._tensor else _USUAL_SIZES[count]
        least = 4 if {"ps", "cc"} & set(self._kinds) else len(self._margins[0]) + 2
        sizes = arguments.whole("k", usual, least, _LARGEST_SIZE, len(self._margins))
        for size, distinct, at in zip(sizes, self._distinct, self._margins, strict=True):
            names = ", ".join(label(arguments.variables[j]) for j in at)
            if distinct < size:
                advice = f"Set k={distinct} or less" if distinct >= least else "Use it as it is"
                raise arguments.refuse(
                    f"{names} has only {distinct} distinct values, too few for a basis of "
                    f"k={size}. {advice}, or as a factor."
                )
            centred = self._points[:, at] - self._points[:, at].mean(axis=0)
            if len(at) > 1 and any(spans(np.delete(centred, j, 1), centred[:, [j]]) for j in at):
                raise arguments.refuse(f"one of {names} is constant, or follows from the others.")
        return sizes

    def _learn(self, sizes: Sequence[int]) -> list[splines.Basis]:
        return [
            splines.learn_basis(
                kind, self._points[:, at], size, self._ends if kind == "cc" else None
            )
            for kind, at, size in zip(self._kinds, self._margins, sizes, strict=True)
        ]

    def _read_by(self) -> None:
        arguments, self._by_size = self.arguments, 0.0
        self._by_levels: Sequence[str] = ()
        if self._by is None:
            return
        if not arguments.is_factor(self._by):
            if not (size := np.sqrt(np.mean(arguments.numbers(self._by) ** 2))):
                raise arguments.refuse(f"{label(self._by)} is zero in every row.")
            self._by_size = float(size)
            return
        factor, design = arguments.factor(self._by), arguments.design
        self._by_levels, name = factor.labels, label(self._by)
        grouped = any(term.group == name for term in design.groups)
        if len(factor.labels) > _MOST_COLUMNS:
            raise arguments.refuse(f"{name} has {len(factor.labels):,} levels, too many for by=.")
        if not grouped and not spans(design.rows.fixed, np.eye(len(factor.labels))[factor.codes]):
            self.cautions = [
                (
                    f"The curves of {self.name} are centred, so all levels share one mean. "
                    f"To let their means differ, add {name} to the formula."
                )
            ]

    def _by_values(self, new: Any) -> Floats | None:
        """A column for each copy of the curve."""
        if self._by is None:
            return None
        if self._by_size:
            return self.arguments.numbers(self._by, new)[:, None] / self._by_size
        column = self.arguments.column(self._by, new)
        known = Categorical(label(self._by), tuple(self._by_levels))
        codes = known.encode(Scope(self._by, column.index, {}, False), column)
        return np.eye(len(self._by_levels))[codes]

    def _products(self, bases: Sequence[splines.Basis], points: Floats) -> Floats:
        """The first is a constant."""
        each = (basis(points[:, at]) for basis, at in zip(bases, self._margins, strict=True))
        return reduce(_row_products, (np.pad(x, ((0, 0), (1, 0)), constant_values=1) for x in each))

    def _constrain(self) -> Floats:
        """Set the map from the products to columns that sum to zero, and give their penalties."""
        products = self._products(self._bases, self._points)
        grids = np.meshgrid(*(np.r_[0.0, basis.penalty] for basis in self._bases), indexing="ij")
        penalties, self._map = np.reshape(grids, (len(grids), -1)), np.eye(products.shape[1])
        self._map[0, 1:] = -products[:, 1:].mean(axis=0)
        if not self._tensor:
            line = penalties[0] == 0
            fits = np.linalg.lstsq(products[:, line], products[:, ~line])[0]
            self._map[np.ix_(line, ~line)] = -fits
            self._map[:, ~line] /= np.sqrt(penalties[0, ~line])
            size = np.sqrt(np.square(products @ self._map[:, ~line]).sum(axis=1).mean())
            self._map[:, ~line] /= size
            penalties[0, ~line] = 1.0
        # A coefficient that varies with a number keeps its constant part.
        first = int(not self._by_size)
        self._map = self._map[:, first:]
        return penalties[:, first:]

    def _curves(self, points: Floats) -> Floats:
        return self._products(self._bases, points) @ self._map

    def _columns(self, curves: Floats, by: Floats | None) -> Floats:
        columns = curves if by is None else _row_products(by, curves)
        return columns if self._kept.all() else columns[:, self._kept]

    def _keep_new_lines(self, columns: Floats, penalties: Floats) -> None:
        """A straight line that the formula already has is left out."""
        line, width = ~penalties.any(axis=0), line_width(self.setting)
        self._kept[line] = [is_new_line(self.setting, column) for column in columns.T[line]]
        self._penalties = np.vstack([penalties, line / width**2])[:, self._kept]
        self.unpenalised = np.flatnonzero(line[self._kept])

    def uses(self) -> tuple[Sequence[Node], Sequence[Node]]:
        return [*self.arguments.variables, *filter(None, [self._by])], ()

    def precision(self) -> Precision:
        return diagonal_precision(self._penalties)

    def _sds(self, free: Sequence[Any]) -> Any:
        return ((free[0] ** -2) @ self._penalties[:-1] + self._penalties[-1])[..., None] ** -0.5

    def effects(self, library: Library, free: Sequence[Any], standard: Any) -> Any:
        return standard * self._sds(free)

    def standardise(self, free: Sequence[Floats], effects: Floats) -> Floats:
        return np.asarray(effects / self._sds(free))

    def encode(self, new: Any, rows: Rows) -> GroupRows:
        if new is None:
            return self.fitted
        points = self.arguments.points(new)
        for kind, at in zip(self._kinds, self._margins, strict=True):
            for j in at * (kind != "cc"):
                ends = np.quantile(self._points[:, j], [0, 1])
                self.arguments.warn_outside(
                    self.arguments.variables[j], points[:, j], ends, rows.index
                )
        return every_level(self._columns(self._curves(points), self._by_values(new)))

    def contribution(self, draws: xr.Dataset, rows: GroupRows, stream: list[int]) -> Contribution:
        return DenseContribution(self, draws, rows)

    def larger(self, rows: Integers) -> tuple[list[int], Floats]:
        """The sizes of a richer basis, and its columns in some fitted rows."""
        wanted = (2 * k if self._points.shape[1] > 1 else max(2 * k, 24) for k in self._sizes)
        sizes = [
            min(k, count, _LARGEST_SIZE) for k, count in zip(wanted, self._distinct, strict=True)
        ]
        columns, by = self._products(self._learn(sizes), self._points[rows]), self._by_values(None)
        return sizes, columns if by is None else _row_products(by[rows], columns)

    def doubts(self, draws: xr.Dataset, scores: Callable[[], Scores]) -> Sequence[str]:
        """A score test of a richer basis, whose variance errs on the large side."""
        if len(self._kept) > _MOST_COLUMNS // 4:
            return ()
        rows, score, weight = scores()
        (sizes, larger), root = self.larger(rows), np.sqrt(weight)[:, None]
        own = np.hstack([self.fitted.values[rows], self.setting.design.rows.fixed[rows]]) * root
        own = linalg.orth(np.hstack([root, own]) / np.r_[1.0, np.abs(own).max(axis=0) + 1e-300])
        whole = linalg.orth(larger * root, 1e-8)
        shapes, novelty, _ = np.linalg.svd(whole - own @ (own.T @ whole), full_matrices=False)
        shapes, errors = shapes[:, novelty > 0.5], score / root[:, 0]
        if sizes == self._sizes or not shapes.size:
            return ()
        slope, spread = errors @ shapes, (shapes.T * np.maximum(errors**2, 1.0)) @ shapes
        if special.chdtrc(len(slope), slope @ np.linalg.solve(spread, slope)) > _TOO_SMALL:
            return ()
        return [
            (
                f"The basis of {self.name} may be too small for its curve: the residuals have a "
                f"pattern that it cannot follow. Try k={max(sizes)}."
            )
        ]

    def panels(self, draws: xr.Dataset, scores: Callable[[], Scores]) -> Sequence[Panel]:
        effects, by = flat_draws(draws, self.variable)[..., 0], self._by_values(None)
        copies = []
        for j, level in enumerate(self._by_levels or [""]):
            unit = None if by is None else np.eye(by.shape[1])[[j]] / (self._by_size or 1.0)

            def values(points: Floats, unit: Floats | None = unit) -> Floats:
                loading = None if unit is None else np.repeat(unit, len(points), axis=0)
                return np.asarray(effects @ self._columns(self._curves(points), loading).T)

            covered = np.ones(len(self._points), bool) if by is None else by[:, j] != 0
            copies.append(pictures.Shape(level, values, covered))
        return pictures.shape_panels(
            self, self._points, copies, None if self._by_size else scores()
        )
