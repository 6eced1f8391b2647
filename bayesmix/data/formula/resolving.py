"""Rewriting a formula's text, as for R's . and brms's 0 + Intercept, which depend on the table."""

from collections.abc import Collection, Sequence
from typing import Any

from bayesmix.data.formula.limits import MAX_FORMULA_LENGTH
from bayesmix.data.formula.parser import parse, statements, words
from bayesmix.data.formula.reading import INTERCEPT, read_formula
from bayesmix.data.formula.syntax import Call, Constant, Name, Sum, column_names, source, walk
from bayesmix.data.table.frames import column_labels, find_columns
from bayesmix.data.table.names import quoted
from bayesmix.errors import InputError, collecting_warnings


def resolve(formula: Any, data: Any, reserved: Collection[str | None] = ()) -> str:
    """One text, with the shorthands written out. A dot never means a `reserved` column."""
    if isinstance(formula, list | tuple) and formula and all(isinstance(x, str) for x in formula):
        formula = "; ".join(formula)
    if not isinstance(formula, str) or len(formula) > MAX_FORMULA_LENGTH:
        parse(formula)
    if not {".", INTERCEPT} & set(words(formula)):
        return str(formula)
    columns, texts = column_labels(data), statements(formula)
    if INTERCEPT not in columns:
        texts = [_with_intercept(text) for text in texts]
    if "." not in words(formula):
        return ";".join(texts)
    taken = {*reserved, *(x for text in texts for x in _other_uses(text, text is texts[0]))}
    taken |= set(find_columns([name for name in taken if name], columns).values())
    others = [quoted(name) for name in columns if name not in taken]
    if not others:
        raise InputError("The . stands for all other columns, but the data have none.")
    return ";".join(_with_dot(text, others) for text in texts)


def _with_intercept(text: str) -> str:
    found, removed, last = [], False, ""
    for word in words(text):
        found.append("1" if removed and word == INTERCEPT else word)
        removed |= word == "0" or (last, word) == ("-", "1")
        last = word if word.strip() else last
    return "".join(found)


def _with_dot(text: str, columns: Sequence[str]) -> str:
    return "".join(f"({' + '.join(columns)})" if word == "." else word for word in words(text))


def _other_uses(text: str, main: bool) -> set[str]:
    """The columns of the response, the groups, the offsets and the strata."""
    text = _with_dot(text, ["`.`"])
    with collecting_warnings():
        formula = read_formula(text)
    left = [*formula.left.parts, *formula.left.additions.values()] * main
    # A column that is subtracted must first be there.
    sums = (node for node, _ in walk(parse(text)[1]) if isinstance(node, Sum))
    removed = {x.name for own in sums for s, x in own.parts if s == "-" and isinstance(x, Name)}
    others = column_names(*formula.grouping_variables(), *formula.offsets, *formula.calls)
    return set(column_names(*left)) | (set(others) - removed)


def take_calls(text: str, function: str) -> tuple[str, list[Call]]:
    """A formula without the summands that call this function, and those calls."""
    with collecting_warnings():
        calls = [call for call in read_formula(text).calls if call.bare_function == function]
    return without_calls(text, calls) if calls else text, calls


def without_calls(text: str, calls: Collection[Call]) -> str:
    left, right = parse(text)
    parts = right.parts if isinstance(right, Sum) else [("+", right)]
    kept = Sum((("+", Constant(1.0, "1")), *(pair for pair in parts if pair[1] not in calls)))
    return f"{source(left) if left else ''} ~ {source(kept)}"
