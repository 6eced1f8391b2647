"""The columns along which a misfit is looked for, in the checked rows."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.replicates import choose
from bayesmix.data.design.building import Design
from bayesmix.data.design.variables import Categorical
from bayesmix.data.formula.syntax import Call, Name, Node, column_names, label, source
from bayesmix.data.table.columns import as_numbers, is_quantity
from bayesmix.data.table.factors import as_factor
from bayesmix.data.table.frames import column_labels, listing, select_columns
from bayesmix.errors import InputError, warn
from bayesmix.posterior.protocol import Model

_LEAST_ROWS = 12_000
_TIME_WORDS = re.compile(
    r"time|day|week|month|year|hour|minute|date|visit|wave|period|occasion|trial|session|age|^t$",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Covariate:
    node: Node
    values: Floats
    """Numbers, or a factor's codes."""
    labels: Sequence[str] = ()
    """A factor's levels."""
    flexible: bool = False
    """Whether the model already gives it a penalised curve."""
    dated: bool = False

    @classmethod
    def of(cls, node: Node, column: "pd.Series[Any]", factor: bool = False) -> "Covariate":
        if factor or not is_quantity(column):
            found = as_factor(column)
            return cls(node, found.codes.astype(float), found.labels)
        return cls(node, as_numbers(column), dated=column.dtype.kind == "M")

    @property
    def name(self) -> str:
        return label(self.node)

    @property
    def text(self) -> str:
        return source(self.node)

    @property
    def axis(self) -> str:
        return self.name + " (days since 1970)" * self.dated

    @cached_property
    def codes(self) -> Integers:
        return np.unique(self.values, return_inverse=True)[1]

    @property
    def n_distinct(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def columns(self) -> Floats:
        """Centred, and in units of their SDs if numeric."""
        if not self.labels:
            return standardised(self.values)[:, None]
        indicators = self.codes[:, None] == np.arange(1, self.n_distinct)
        return np.asarray(indicators - indicators.mean(axis=0))

    def bins(self, most: int = 8) -> tuple[Integers, Floats]:
        """Each row's bin, and each bin's place on an axis."""
        codes = self.codes
        if not self.labels and self.n_distinct > most + 2:
            edges = np.unique(np.quantile(self.values, np.arange(1, most) / most))
            codes = np.unique(np.searchsorted(edges, self.values), return_inverse=True)[1]
        return codes, np.asarray(np.bincount(codes, self.values) / np.bincount(codes))

    @property
    def named_like_time(self) -> bool:
        return bool(self.dated or _TIME_WORDS.search(self.name))

    def is_time_within(self, series: Integers) -> bool:
        """Whether it looks like the time of these series, and never repeats within one."""
        if self.labels or len(np.unique(series * self.n_distinct + self.codes)) < len(series):
            return False
        steps = self.values - self.values.min()
        shared = 2 * self.n_distinct <= len(series)
        regular = not (steps % 1).any() and steps.max() < 2 * np.bincount(series).max()
        return bool(shared or regular or self.named_like_time)


@dataclass(frozen=True, eq=False)
class Group:
    """A grouping factor. Its codes count the levels that the checked rows have."""

    name: str
    nodes: tuple[Node, ...]
    codes: Integers
    slopes: Sequence[Node] = ()

    @property
    def text(self) -> str:
        return ":".join(map(source, self.nodes))

    @cached_property
    def sizes(self) -> Integers:
        return np.bincount(self.codes)

    def means(self, values: Floats, weight: Floats | None = None) -> Floats:
        """By level, of (row, column)."""
        weight = np.ones(len(values)) if weight is None else weight
        totals = np.bincount(self.codes, weight)[:, None]
        return np.asarray(summing(self.codes, weight) @ values / totals)


def standardised(values: Floats) -> Floats:
    centred = values - values.mean(axis=0)
    sd = centred.std(axis=0)
    # What is left of a constant is rounding, which must not be scaled up.
    return np.asarray(centred / np.where(sd > 1e-13 * np.abs(values).max(axis=0), sd, np.inf))


def summing(codes: Integers, weight: Floats | None = None) -> sparse.csr_array:
    """The matrix that adds up rows within each code."""
    weight = np.ones(len(codes)) if weight is None else weight
    return sparse.csr_array((weight, (codes, np.arange(len(codes)))))


def renumbered(codes: Integers) -> Integers:
    return np.unique(codes, return_inverse=True)[1]


def checked_rows(count: int, groups: Sequence[Integers], rng: np.random.Generator) -> Integers:
    """Every row; or of many, whole levels of the coarsest factor that leaves enough of them."""
    most = max(_LEAST_ROWS, count // 16 * (len(groups) < 2))
    usable = [codes for codes in groups if (codes.max() + 1) * most >= 30 * count]
    if count <= most or not usable:
        return choose(count, most, rng)
    codes = min(usable, key=np.max)
    order = rng.permutation(np.flatnonzero(sizes := np.bincount(codes)))
    order = order[sizes[order] <= most // 4]
    rows = np.flatnonzero(np.isin(codes, order[np.cumsum(sizes[order]) <= most]))
    return rows if 2 * len(rows) > most else choose(count, most, rng)


def design_covariates(design: Design, rows: Integers) -> list[Covariate]:
    """One for each column, or set of columns, that the fixed terms use."""
    found: dict[tuple[str, ...], Covariate] = {}
    nodes = design.parsed.predictors(slopes=False)
    # A bare column stands for all its transforms, and a number before a cut of it.
    for node in sorted(nodes, key=lambda x: (not isinstance(x, Name), _is_factor(design, x))):
        while isinstance(node, Call) and node.bare_function in ("poly", "bs", "ns"):
            node = [*node.arguments, dict(node.keywords).get("x", node)][0]
        names = tuple(sorted(name for name in column_names(node) if name in design.data))
        if names not in found:
            column = design.evaluate(node).iloc[rows]
            found[names] = Covariate.of(node, column, _is_factor(design, node))
    order = column_names(*nodes)
    ordered = sorted(found, key=lambda names: list(map(order.index, names)))
    return [found[names] for names in ordered if found[names].n_distinct > 1]


def _is_factor(design: Design, node: Node) -> bool:
    return isinstance(design.variables.get(node), Categorical)


def design_groups(design: Design, rows: Integers) -> list[Group]:
    bars = design.parsed.bars
    found = {}
    for bar, term, coded in zip(bars, design.groups, design.rows.groups, strict=False):
        slopes = [x for each in bars if each.group == bar.group for own in each.terms for x in own]
        found[term.group] = Group(term.group, bar.group, renumbered(coded.codes[rows]), slopes)
    return list(found.values())


def table_covariates(table: pd.DataFrame, rows: Integers) -> Iterator[Covariate]:
    for name, column in table.items():
        if (found := Covariate.of(Name(str(name)), column.iloc[rows])).n_distinct > 1:
            yield found


def further_columns(model: Model, data: Any) -> pd.DataFrame:
    """The complete columns of `data` that the model does not use, in its fitted rows."""
    fitted = model.fitted_data
    if data is None:
        return fitted[[]]
    known = [str(name) for name in model.data.columns]
    names = [name for name in dict.fromkeys(column_labels(data)) if name not in known]
    table = select_columns(data, names, known, like=model.data)
    if len(table) == len(model.data) > len(fitted):
        table = table.iloc[np.delete(np.arange(len(table)), model.designs[0].dropped)]
    if len(table) != len(fitted):
        raise InputError(
            f"data must be the fitted table with further columns, but it has {len(table):,} rows, "
            f"and the fitted table {len(model.data):,}."
        )
    if not (shared := [name for name in known if name in table]):
        warn("data has none of the model's columns, so its rows are taken to be in the same order.")
    for name in shared:
        if not _agree(table[name], fitted[name]):
            raise InputError(
                f"data must be the fitted table, in the same order, but its {name!r} differs."
            )
    return complete_columns(table[names])


def complete_columns(table: pd.DataFrame) -> pd.DataFrame:
    def lacking(column: "pd.Series[Any]") -> bool:
        infinite = is_quantity(column) and not np.isfinite(as_numbers(column)).all()
        return bool(column.isna().any() or infinite)

    if partial := [str(name) for name, column in table.items() if lacking(column)]:
        warn(f"Not tried, because of missing or infinite values: {listing(partial)}.")
    return table.drop(columns=partial)


def _agree(one: "pd.Series[Any]", other: "pd.Series[Any]") -> bool:
    if is_quantity(one) and is_quantity(other):
        return bool(np.allclose(as_numbers(one), as_numbers(other), 2e-7, 0, equal_nan=True))
    return np.array_equal(pd.factorize(one)[0], pd.factorize(other)[0])
