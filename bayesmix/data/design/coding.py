"""How rows become arrays: learnt from the fitted rows, and then applied to any."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows, Response, Rows
from bayesmix.data.design.grouping import Grouping, grouping_identity, learn_grouping
from bayesmix.data.design.matrices import Layout, check_size, lay_out
from bayesmix.data.design.variables import Variable, learn_variable
from bayesmix.data.formula.expressions import Evaluator
from bayesmix.data.formula.limits import MAX_FIXED_COLUMNS, MAX_GROUP_COLUMNS
from bayesmix.data.formula.reading import Formula
from bayesmix.data.formula.syntax import (
    Name,
    Node,
    children,
    column_names,
    label,
)
from bayesmix.data.table.columns import check_text_is_categories, column_kind
from bayesmix.data.table.factors import Factor, warn_of_similar_levels
from bayesmix.errors import InputError


@dataclass(frozen=True, eq=False)
class Coding:
    """Everything that fitting fixed about how rows become arrays."""

    formula: Formula
    memory: dict[Node, Any]
    variables: Mapping[Node, Variable]
    fixed: Layout
    bars: tuple[tuple[Layout, Grouping], ...]


def learn_coding(
    formula: Formula, extra_columns: Sequence[str], frame: pd.DataFrame
) -> tuple[Coding, Response | None, Rows]:
    memory: dict[Node, Any] = {}
    evaluator = Evaluator(frame, memory, fitting=True)
    for name in extra_columns:
        if frame[name].dtype.kind == "f":
            evaluator.scope(Name(name)).finite_column(frame[name])
    response = _response(formula, evaluator)
    offset = _offset(formula, evaluator, len(frame))
    for node in (node for call in formula.calls for node in children(call) if column_names(node)):
        evaluator.scope(node).series(evaluator.value(node))
    variables: dict[Node, Variable] = {}
    encoded: dict[Node, np.ndarray] = {}
    n_cells = 0
    for node in formula.predictors():
        scope = evaluator.scope(node)
        variables[node], encoded[node] = learn_variable(scope, evaluator.value(node))
        n_cells += encoded[node].size
        check_size(len(frame), n_cells // len(frame))
    fixed = lay_out(formula.fixed, variables, MAX_FIXED_COLUMNS)
    layouts = [lay_out(bar.terms, variables, MAX_GROUP_COLUMNS) for bar in formula.bars]
    groupings = _learn_groupings(formula, evaluator)
    bars = tuple(zip(layouts, (grouping for grouping, _ in groupings), strict=True))
    _check_no_effect_repeats(bars)
    coding = Coding(formula, memory, variables, fixed, bars)
    levels = [(codes, 0) for _, codes in groupings]
    return coding, response, _assemble(coding, frame.index, encoded, offset, levels)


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
    if formula.response is None:
        return None
    columns = []
    for node in formula.response_parts:
        if not column_names(node):
            raise InputError(
                f"The response {label(node)} is a constant. Name a column, without quotes; "
                "an odd name goes in backticks."
            )
        column = evaluator.scope(node).series(evaluator.value(node))
        if isinstance(node, Name) and column_kind(column) == "text":
            check_text_is_categories(column)
        columns.append(column.rename(label(node)))
    return Response(label(formula.response), formula.response_function, tuple(columns))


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
