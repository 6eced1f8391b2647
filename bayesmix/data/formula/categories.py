"""The functions of a formula that make or recode factors."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats, Integers
from bayesmix.data.formula.constants import constants, one_number, switch, whole_number
from bayesmix.data.formula.limits import MAX_FIXED_COLUMNS
from bayesmix.data.formula.values import Scope, Value
from bayesmix.data.table.factors import Factor, combinations, level_label
from bayesmix.data.table.frames import listing


def _as_character(scope: Scope, /, x: Value) -> Value:
    factor = scope.factor(x)
    labels = np.array(factor.labels, dtype=object)
    return pd.Series(labels[factor.codes], scope.index, name=scope.text)


def _factor(
    scope: Scope, /, x: Value, levels: Value = (), labels: Value = (), *, ordered: Value = False
) -> Factor:
    """`ordered` changes nothing: every factor keeps its order and gets treatment contrasts."""
    factor = scope.factor(x)
    declared = [level_label(level) for level in constants(scope, levels)]
    if not (declared or constants(scope, labels)):
        return factor
    declared = declared or scope.frozen(lambda: list(factor.labels))
    if unlisted := [label for label in factor.labels if label not in declared]:
        raise scope.refuse(f"the data also hold {listing(unlisted)}. List every level.")
    places = np.array([declared.index(label) for label in factor.labels], np.intp)
    if constants(scope, labels):
        return _labelled(places[factor.codes], _new_labels(scope, labels, len(declared)))
    return factor.reordered(np.argsort(places).tolist())


def _coded(
    scope: Scope,
    /,
    x: Value,
    levels: Value = (),
    *,
    ordered: Value = False,
    reference: Value | None = None,
    base: Value | None = None,
    n: Value | None = None,
) -> Factor:
    """`reference` is patsy's, a label or else a position from 0; `base` and `n` are R's."""
    if isinstance(n, tuple):
        levels, n = levels or n, None
    factor = _factor(scope, x, levels)
    if not scope.fitting:
        return factor
    # Positions count the levels that were declared, whether or not a row has them.
    declared = constants(scope, levels) or getattr(getattr(x, "dtype", None), "categories", None)
    labels = [level_label(level) for level in (factor.labels if declared is None else declared)]
    if n is not None and one_number(scope, "n", n) != len(labels):
        raise scope.refuse(f"n must be the number of levels, {len(labels)}.")
    if not all(isinstance(each, float | str | bool | None) for each in (reference, base)):
        raise scope.refuse("the reference level must be one label, in quotes, or a number.")
    if base is not None:
        if reference is not None:
            raise scope.refuse("state one reference level.")
        reference = _label_or_position(scope, "base", base, labels)
    elif reference is None:
        return factor
    elif reference in range(-len(labels), len(labels)) and level_label(reference) not in labels:
        reference = labels[int(one_number(scope, "reference", reference))]
    return _with_first(scope, "reference", factor, reference)


def _relevel(scope: Scope, /, x: Value, ref: Value) -> Factor:
    factor = scope.factor(x)
    if not scope.fitting:
        return factor  # New rows are matched by label, and need not include the reference.
    return _with_first(scope, "ref", factor, _label_or_position(scope, "ref", ref, factor.labels))


def _label_or_position(scope: Scope, name: str, ref: Value, labels: Sequence[str]) -> str:
    wanted = level_label(ref) if isinstance(ref, float | str | bool) else ""
    # R reads a number as a position; people often mean the label.
    if isinstance(ref, float) and ref.is_integer() and 1 <= ref <= len(labels):
        at_position = labels[int(ref) - 1]
        if wanted in labels and wanted != at_position:
            raise scope.refuse(
                f"{name} could be the level {wanted!r} or the level at that position, "
                f"{at_position!r}. Put the label in quotes."
            )
        wanted = at_position
    return wanted


def _with_first(scope: Scope, name: str, factor: Factor, level: Value) -> Factor:
    labels = list(factor.labels)
    wanted = level_label(level) if isinstance(level, float | str | bool) else None
    if wanted not in labels:
        raise scope.refuse(f"{name} must be one of the levels {listing(labels)}.")
    first = labels.index(wanted)
    return factor.reordered([first, *(i for i in range(len(labels)) if i != first)])


def _labelled(codes: Integers, labels: Sequence[str]) -> Factor:
    """Levels that no row has are left out, and those with the same label merge."""
    kept = list(dict.fromkeys(labels[code] for code in np.unique(codes).tolist()))
    place = {label: code for code, label in enumerate(kept)}
    return Factor(np.array([place.get(label, -1) for label in labels])[codes], kept, kept)


def _new_labels(scope: Scope, labels: Value, count: int) -> list[str]:
    given = [level_label(label) for label in constants(scope, labels)]
    if len(given) != count:
        raise scope.refuse(f"there are {count} levels, but {len(given)} labels.")
    return given


def _interaction(scope: Scope, /, *columns: Value, sep: Value = ".", drop: Value = True) -> Factor:
    """The first column's levels change fastest, as in R. Empty cells are always dropped."""
    if not columns or not isinstance(sep, str):
        raise scope.refuse("give some columns, and any sep in quotes.")
    factors = [scope.factor(column) for column in columns][::-1]
    codes, members = combinations(factors)
    picked = ([own.labels[i] for i in at] for own, at in zip(factors, members, strict=True))
    cells = [cell[::-1] for cell in zip(*picked, strict=True)]
    labels = [sep.join(cell) for cell in cells]
    known = scope.frozen(lambda: dict(zip(labels, cells, strict=True)))
    for label, cell in zip(labels, cells, strict=True):
        if known.get(label, cell) != cell:
            raise scope.refuse(f"{cell} and {known[label]} both give {label!r}. Change sep.")
    return Factor(codes, labels, labels)


def _cut(
    scope: Scope,
    /,
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value = False,
    right: Value = True,
    ordered_result: Value = False,
) -> Value:
    """A value beyond the breaks counts as missing, as in R."""
    values, closed_right = scope.finite_column(x), switch(scope, "right", right)
    closed_end = switch(scope, "include.lowest", include_lowest)
    if len(given := constants(scope, breaks)) == 1:
        count = whole_number(scope, "the number of intervals", given[0], 2, MAX_FIXED_COLUMNS)
        edges = scope.frozen(lambda: _even_breaks(values, count))
    else:
        edges = np.sort([float(scope.numbers(edge)) for edge in given])
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise scope.refuse("the breaks must be two or more different numbers.")
    codes = np.searchsorted(edges, values, "left" if closed_right else "right") - 1
    if closed_end:
        codes += (values == edges[0]) if closed_right else -1 * (values == edges[-1])
    scope.require((codes >= 0) & (codes < len(edges) - 1))
    if labels is False:
        return codes + 1.0
    if labels is None:
        return _labelled(codes, _interval_labels(edges, closed_right, closed_end))
    return _labelled(codes, _new_labels(scope, labels, len(edges) - 1))


def _even_breaks(values: Floats, count: int) -> Floats:
    edges = np.linspace(values.min(), values.max(), count + 1)
    edges[[0, -1]] += np.array([-1e-3, 1e-3]) * np.ptp(values)
    return edges


def _interval_labels(edges: Floats, closed_right: bool, closed_end: bool) -> list[str]:
    for digits in range(3, 18):
        texts = [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    names = [f"({a},{b}]" if closed_right else f"[{a},{b})" for a, b in itertools.pairwise(texts)]
    if closed_end:
        end = 0 if closed_right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


FACTOR_FUNCTIONS = ("factor", "as.factor", "ordered", "C")
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(FACTOR_FUNCTIONS, _factor),
    "C": _coded,
    "as.character": _as_character,
    "cut": _cut,
    "interaction": _interaction,
    "relevel": _relevel,
}
