"""How rows become arrays: learnt from the fitted rows, and then applied to any."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows, Response, Rows
from bayesmix.data.design.grouping import Grouping, grouping_identity, learn_grouping
from bayesmix.data.design.matrices import Layout, check_size, lay_out
from bayesmix.data.design.variables import Categorical, Variable, learn_variable
from bayesmix.data.formula.expressions import Evaluator
from bayesmix.data.formula.left_side import LeftSide
from bayesmix.data.formula.limits import MAX_FIXED_COLUMNS, MAX_GROUP_COLUMNS
from bayesmix.data.formula.reading import Bar, Formula
from bayesmix.data.formula.syntax import (
    Name,
    Node,
    children,
    column_names,
    label,
    term_arguments,
)
from bayesmix.data.table.columns import check_text_is_categories, column_kind
from bayesmix.data.table.factors import Factor, warn_of_similar_levels
from bayesmix.errors import InputError

_MOST_BY_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Coding:
    """Everything that fitting fixed about how rows become arrays."""

    formula: Formula
    memory: dict[Node, Any]
    variables: Mapping[Node, Variable]
    fixed: Layout
    bars: tuple[tuple[Layout, Grouping], ...]


def learn_coding(
    formula: Formula,
    extra_columns: Sequence[str],
    contrasts: Mapping[str, Any],
    frame: pd.DataFrame,
) -> tuple[Coding, Response | None, Rows]:
    memory: dict[Node, Any] = {}
    evaluator = Evaluator(frame, memory, fitting=True)
    for name in extra_columns:
        if frame[name].dtype.kind == "f":
            evaluator.scope(Name(name)).finite_column(frame[name])
    response = _response(formula, evaluator)
    offset = _offset(formula, evaluator, len(frame))
    for node in (
        node for call in formula.calls for node in term_arguments(call) if column_names(node)
    ):
        evaluator.scope(node).series(evaluator.value(node))
    variables: dict[Node, Variable] = {}
    encoded: dict[Node, np.ndarray] = {}
    n_cells = 0
    for node in formula.predictors():
        scope = evaluator.scope(node)
        variables[node], encoded[node] = learn_variable(scope, evaluator.value(node), contrasts)
        n_cells += encoded[node].size
        check_size(len(frame), n_cells // len(frame))
    fixed = lay_out(formula.fixed, variables, MAX_FIXED_COLUMNS)
    laid = [(bar, layout) for bar in formula.bars for layout in _bar_layouts(bar, variables)]
    formula, layouts = replace(formula, bars=tuple(x for x, _ in laid)), [x for _, x in laid]
    groupings = _learn_groupings(formula, evaluator)
    bars = tuple(zip(layouts, (grouping for grouping, _ in groupings), strict=True))
    _check_no_effect_repeats(bars)
    coding = Coding(formula, memory, variables, fixed, bars)
    levels = [(codes, 0) for _, codes in groupings]
    return coding, response, _assemble(coding, frame.index, encoded, offset, levels)


def _bar_layouts(bar: Bar, variables: Mapping[Node, Variable]) -> list[Layout]:
    """One, or with gr(g, by = f) one for each level of f."""
    layout = lay_out(bar.terms, variables, MAX_GROUP_COLUMNS)
    if bar.by is None:
        return [layout]
    name, levels = label(children(bar.by)[0]), cast(Categorical, variables[bar.by]).levels
    if len(levels) > _MOST_BY_LEVELS:
        raise InputError(
            f"by = {name} has {len(levels):,} levels; the limit is {_MOST_BY_LEVELS}. To pool "
            f'many SDs, use scale={{group: "~ (1 | {name})"}}.'
        )
    return [
        replace(
            layout, labels=tuple(f"{x}:{name}[{level}]" for x in layout.labels), only=(bar.by, k)
        )
        for k, level in enumerate(levels)
    ]


def encode_rows(coding: Coding, frame: pd.DataFrame, *, groups: bool, slopes: bool) -> Rows:
    formula = coding.formula
    evaluator = Evaluator(frame, coding.memory, fitting=False)
    encoded: dict[Node, np.ndarray] = {
        node: coding.variables[node].encode(evaluator.scope(node), evaluator.value(node))
        for node in formula.predictors(slopes=slopes)
    }
    levels: list[tuple[Integers, int]] = []
    if groups:
        factors = _grouping_factors(formula, evaluator)
        by_grouping = {
            grouping: grouping.encode([factors[node] for node in grouping.variables])
            for grouping in dict.fromkeys(grouping for _, grouping in coding.bars)
        }
        levels = [by_grouping[grouping] for _, grouping in coding.bars]
    elif slopes:
        levels = [(np.zeros(len(frame), dtype=np.intp), 0) for _ in coding.bars]
    return _assemble(coding, frame.index, encoded, _offset(formula, evaluator, len(frame)), levels)


def _assemble(
    coding: Coding,
    index: pd.Index,
    encoded: Mapping[Node, np.ndarray],
    offset: Floats,
    levels: Sequence[tuple[Integers, int]],
) -> Rows:
    """`levels` has each bar's codes and count of new levels, or is empty to leave bars out."""
    layouts = [layout for layout, _ in coding.bars] if levels else []
    check_size(len(index), sum(len(layout.labels) for layout in (coding.fixed, *layouts)))
    groups = tuple(
        GroupRows(codes, layout.matrix(encoded, len(index)), n_new_levels)
        for layout, (codes, n_new_levels) in zip(layouts, levels, strict=True)
    )
    return Rows(index, coding.fixed.matrix(encoded, len(index)), offset, groups)


def _response(formula: Formula, evaluator: Evaluator) -> Response | None:
    if (left := formula.left).response is None:
        return None
    columns = []
    for node in formula.response_parts:
        if not column_names(node):
            raise InputError(
                f"The response {label(node)} is a constant. Name a column, without quotes; "
                "an odd name goes in backticks."
            )
        columns.append(left_column(left, node, evaluator))
        if isinstance(node, Name) and column_kind(columns[-1]) == "text":
            check_text_is_categories(columns[-1])
    if left.censoring == "interval2":
        evaluator.scope(left.response).require(np.asarray(columns[0].notna() | columns[1].notna()))
    additions = {role: left_column(left, x, evaluator) for role, x in left.additions.items()}
    return Response(label(left.response), left.function, tuple(columns), additions, left)


def left_column(left: LeftSide, node: Node, evaluator: Evaluator) -> pd.Series:
    """An expression of the left side, in each row."""
    scope, value = evaluator.scope(node), evaluator.value(node)
    if isinstance(value, str) and node == left.additions.get("cens"):
        return pd.Series(value, scope.index, name=label(node))
    if node not in left.unbounded or (isinstance(value, pd.Series) and value.dtype.kind == "M"):
        return scope.series(value).rename(label(node))
    numbers = np.array(np.broadcast_to(scope.numbers(value), len(scope.index)))
    scope.require(~np.isnan(numbers) | (node in left.open_ends))
    return pd.Series(numbers, scope.index, name=label(node))


def _offset(formula: Formula, evaluator: Evaluator, n_rows: int) -> Floats:
    offset = np.zeros(n_rows)
    for node in formula.offsets:
        offset += evaluator.scope(node).finite_column(evaluator.value(node))
    return offset


def _grouping_factors(formula: Formula, evaluator: Evaluator) -> dict[Node, Factor]:
    return {
        node: evaluator.scope(node).factor(evaluator.value(node))
        for node in formula.grouping_variables()
    }


def _learn_groupings(formula: Formula, evaluator: Evaluator) -> list[tuple[Grouping, Integers]]:
    """One for each bar; bars on the same factor share theirs."""
    factors = _grouping_factors(formula, evaluator)
    for node, factor in factors.items():
        warn_of_similar_levels(label(node), factor)
    learned: dict[frozenset[Node], tuple[Grouping, Integers]] = {}
    for bar in formula.bars:
        if (identity := grouping_identity(bar.group)) not in learned:
            learned[identity] = learn_grouping(bar.group, [factors[node] for node in bar.group])
    return [learned[grouping_identity(bar.group)] for bar in formula.bars]


def _check_no_effect_repeats(bars: Sequence[tuple[Layout, Grouping]]) -> None:
    seen: set[tuple[str, str]] = set()
    for layout, grouping in bars:
        for term in layout.labels:
            if (term, grouping.name) in seen:
                raise InputError(
                    f"{term} varies by {grouping.name} in two group terms, and the data cannot "
                    "tell them apart. Keep one; a second term on the same factor starts with "
                    f"0 +, as in (1 | {grouping.name}) + (0 + x | {grouping.name})."
                )
            seen.add((term, grouping.name))
