"""A formula and a table in, checked arrays out; and the same coding for new rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from bayesmix.arrays import Integers
from bayesmix.data.design.arrays import GroupTerm, Response, Rows
from bayesmix.data.design.coding import Coding, encode_rows, learn_coding, left_column
from bayesmix.data.design.grouping import Grouping
from bayesmix.data.design.loadings import loading_rows
from bayesmix.data.design.missing import on_complete_rows, on_usable_rows
from bayesmix.data.design.variables import Categorical, Variable, contrast_keys
from bayesmix.data.formula.expressions import CONSTANTS, Evaluator, check_functions
from bayesmix.data.formula.limits import MAX_MAGNITUDE
from bayesmix.data.formula.reading import Formula, read_formula
from bayesmix.data.formula.syntax import (
    Call,
    Constant,
    Node,
    column_names,
    label,
    source,
    term_arguments,
    walk,
)
from bayesmix.data.table.factors import level_label
from bayesmix.data.table.frames import select_columns
from bayesmix.errors import InputError, collecting_warnings


@dataclass(frozen=True, eq=False)
class Design:
    """A formula evaluated in a table. Make one with `build_design`."""

    formula: str
    data: pd.DataFrame = field(repr=False)
    """A private copy of the columns used, with every row. It rebuilds the same design."""
    kept: pd.DataFrame = field(repr=False)
    """`data` without the dropped rows."""
    response: Response | None = field(repr=False)
    rows: Rows = field(repr=False)
    groups: tuple[GroupTerm, ...] = field(repr=False)
    _coding: Coding = field(repr=False)
    loadings: Mapping[str, Sequence[str]] = field(default_factory=dict, repr=False)
    """From each of the last group terms to the columns that are its Z matrix."""
    dropped: Integers = field(default_factory=lambda: np.empty(0, np.intp), repr=False)
    """The positions in `data` of the rows that `kept` lacks."""

    @property
    def n_dropped(self) -> int:
        return len(self.data) - len(self.kept)

    @property
    def fixed_labels(self) -> tuple[str, ...]:
        """The name of each column of `rows.fixed`; Intercept comes first if there is one."""
        return self._coding.fixed.labels

    @property
    def fixed_terms(self) -> Mapping[str, Sequence[int]]:
        """Each term's columns in `rows.fixed`, the intercept's included."""
        return self._coding.fixed.term_columns

    @property
    def has_intercept(self) -> bool:
        return () in self._coding.formula.fixed

    @property
    def grouping_columns(self) -> list[str]:
        return list(column_names(*self._coding.formula.grouping_variables()))

    @property
    def parsed(self) -> Formula:
        return self._coding.formula

    @property
    def variables(self) -> Mapping[Node, Variable]:
        """How each variable of the fixed and group terms is coded."""
        return self._coding.variables

    @property
    def calls(self) -> Sequence[Call]:
        """The terms that are written as functions."""
        return self._coding.formula.calls

    def evaluate(self, node: Node, new: Any = None) -> pd.Series:
        """An argument of such a term, in the fitted rows or in new ones."""
        names = [name for name in column_names(node) if name in self.data]
        frame = self.kept[names] if new is None else select_columns(new, names, like=self.data)

        def evaluate(frame: pd.DataFrame) -> pd.Series:
            evaluator = Evaluator(frame, self._coding.memory, fitting=new is None)
            return evaluator.scope(node).series(evaluator.value(node))

        return on_complete_rows(frame, evaluate, "Correct or remove those rows.")

    def addition(self, node: Node, new: Any) -> pd.Series:
        """An expression that follows the response's |, in new rows."""
        frame = select_columns(
            new, [x for x in column_names(node) if x in self.data], like=self.data
        )

        def evaluate(frame: pd.DataFrame) -> pd.Series:
            evaluator = Evaluator(frame, self._coding.memory, fitting=False)
            return left_column(self._coding.formula.left, node, evaluator)

        return on_complete_rows(frame, evaluate, "Correct or remove those rows.")

    @property
    def factor_names(self) -> list[str]:
        """The names under which `contrasts=` can refer to its variables."""
        return [key for node in self._coding.variables for key in contrast_keys(node)]

    def intercepts_of(self, group: str | None) -> "Design":
        """The design of ~ 1 + (1 | group) in the same rows, for one of this design's groups."""
        found = [grouping for _, grouping in self._coding.bars if grouping.name == group]
        bar = f" + (1 | {':'.join(map(source, found[0].variables))})" if found else ""
        with collecting_warnings():
            return build_design(f"~ 1{bar}", self.kept)

    def with_loadings(self, name: str, columns: Sequence[str]) -> "Design":
        """Add a group term with one effect for each of these columns, which it multiplies."""
        if any(term.group == name for term in self.groups) or len(set(columns)) < len(columns):
            raise InputError(f"Z for {name} needs a name of its own, and distinct columns.")
        rows = loading_rows(self.kept, columns)
        if not rows.values.any():
            raise InputError(f"Z for {name} is zero everywhere.")
        return replace(
            self,
            groups=(*self.groups, GroupTerm(name, columns, columns, ("Intercept",), False)),
            rows=replace(self.rows, groups=(*self.rows.groups, rows)),
            loadings={**self.loadings, name: columns},
        )

    def with_levels(self, group: str, levels: Sequence[Any]) -> "Design":
        """Give a grouping factor further levels, which no fitted row has."""
        labels = [level_label(level) for level in levels]

        def longer(old: Any) -> Any:
            return replace(
                old, levels=(*old.levels, *levels), level_labels=(*old.level_labels, *labels)
            )

        def extended(grouping: Grouping) -> Grouping:
            keys = [tuple(label.split(":", len(grouping.variables) - 1)) for label in labels]
            return replace(longer(grouping), keys=[*grouping.keys, *keys])  # type: ignore[no-any-return]

        bars = [(layout, extended(g) if g.name == group else g) for layout, g in self._coding.bars]
        return replace(
            self,
            groups=tuple(longer(term) if term.group == group else term for term in self.groups),
            _coding=replace(self._coding, bars=tuple(bars)),
        )

    def describe_rows(self) -> str:
        dropped = f" ({self.n_dropped:,} dropped for missing values)" * bool(self.n_dropped)
        return f"{len(self.kept):,}{dropped}"

    @property
    def learnt(self) -> list[str]:
        """The expressions whose constants came from these rows, such as scale(x)."""
        return [label(node) for node in self._coding.memory if _learns(node)]

    def require_same_coding(self, part: "Design") -> None:
        """Refuse this formula's design in some of the rows, if a coefficient changes meaning."""
        coding = self._coding
        self._require_same_values(part, coding.formula.response_parts)
        layouts = coding.fixed, *(layout for layout, _ in coding.bars)
        blocks = [block for layout in layouts for block in layout.blocks]
        for node, variable in coding.variables.items():
            if not isinstance(variable, Categorical):
                continue
            own = part._coding.variables[node]
            if not isinstance(own, Categorical) or own.truth != variable.truth:
                raise InputError(
                    f"{variable.name} holds labels in the whole table, but not in these rows. "
                    "Make it a categorical column."
                )
            if variable.contrast and own.levels != variable.levels:
                raise InputError(
                    f"These rows lack a level of {variable.name}, so its contrasts would mean "
                    "something else than in the whole table."
                )
            if own.levels[0] != variable.levels[0] and any(block.get(node) for block in blocks):
                raise InputError(
                    f"The reference level of {variable.name} is {variable.levels[0]!r} in the "
                    f"whole table, but would be {own.levels[0]!r} in these rows. Choose a "
                    "reference that every part has, as in C(x, Treatment('b')), or none, as in "
                    "0 + x."
                )

    def require_same_cuts(self, part: "Design") -> None:
        """Refuse it also if a row changes category there, as it may in I(x > median(x))."""
        variables = self._coding.variables.items()
        factors = [node for node, variable in variables if isinstance(variable, Categorical)]
        self._require_same_values(part, [*factors, *self._coding.formula.grouping_variables()])

    def _require_same_values(self, part: "Design", nodes: Sequence[Node]) -> None:
        for node in nodes:
            if not any(inner in self._coding.memory for inner, _ in walk(node)):
                continue
            evaluators = (
                Evaluator(part.kept, each._coding.memory, fitting=False) for each in (self, part)
            )
            one, other = (each.scope(node).series(each.value(node)) for each in evaluators)
            if not np.array_equal(one, other):
                raise InputError(
                    f"{label(node)} is coded differently in these rows than in the whole table. "
                    "Compute it as a column."
                )

    def time_units(self) -> dict[str, str]:
        """For a model's description: how its dates and durations count, if it has any."""
        facts = {}
        for kind, title, unit in (("m", "Durations", "days"), ("M", "Dates", "days since 1970")):
            if names := [str(name) for name, own in self.data.items() if own.dtype.kind == kind]:
                facts[title] = f"{', '.join(names)}, counted in {unit}"
        return facts

    def encode(self, new: Any, groups: bool = True, *, slopes: bool = False) -> Rows:
        """Code new rows as the fitted ones were coded.

        Parameters
        ----------
        new : pandas or Polars data frame, or dict of columns
            It needs no response.
        groups : bool
            If False, the grouping columns are not needed and `Rows.groups` is empty.
        slopes : bool
            With `groups=False`, still evaluate the terms before each bar. Every code is 0.
        """
        formula = self._coding.formula
        slopes = slopes or groups
        nodes = [*formula.predictors(slopes=slopes), *formula.offsets]
        if groups:
            nodes += formula.grouping_variables()
        select = partial(select_columns, new, like=self.data)
        frame = select([name for name in column_names(*nodes) if name in self.data])
        encode = partial(encode_rows, self._coding, groups=groups, slopes=slopes)
        advice = "Correct or remove those rows before predicting."
        rows = on_complete_rows(frame, encode, advice)
        loadings = [
            on_complete_rows(select(own), partial(loading_rows, columns=own), advice)
            for own in (self.loadings.values() if slopes else ())
        ]
        return replace(rows, groups=(*rows.groups, *loadings))


def build_design(
    formula: str,
    data: Any,
    *,
    missing: str = "raise",
    extra_columns: Sequence[str] = (),
    terms: Collection[str] = (),
    contrasts: Mapping[str, Any] = {},
    extended: bool = False,
) -> Design:
    """Evaluate an lme4 formula in a table.

    Parameters
    ----------
    formula : str
        With a response, or one-sided as in "~ x".
    data : pandas or Polars data frame, or dict of columns
    missing : {"raise", "drop"}
        What to do with rows in which a used column or a transform has no finite value.
    extra_columns : sequence of str
        Other columns that the model uses, such as an exposure. They share the row mask.
    terms : collection of str
        The functions that the model knows as terms.
    contrasts : dict
        From `contrast_matrices.storable`.
    extended : bool
        Whether the model takes additions to the response, and every kind of censoring.
    """
    if missing not in ("raise", "drop"):
        raise InputError(f"missing must be 'raise' or 'drop', not {missing!r}.")
    parsed = read_formula(formula)
    left = parsed.left
    if not extended and (left.additions or left.censoring != "right"):
        raise InputError(
            f"Only GLMM takes a | before the ~, or left and interval censoring, as in "
            f"{label(cast(Node, parsed.response))}."
        )
    nodes = [
        *left.parts,
        *left.additions.values(),
        *parsed.predictors(),
        *parsed.offsets,
        *parsed.grouping_variables(),
    ]
    for call in parsed.calls:
        nodes += term_arguments(call) if call.bare_function in terms else [call]
    for node in (
        x for x in parsed.predictors() if isinstance(x, Call) and x.bare_function in terms
    ):
        raise InputError(
            f"{label(node)} must be added to the formula on its own, outside any interaction or "
            "bar. For a curve in each level of a factor, write s(x, by=f)."
        )
    check_functions(nodes)
    names = column_names(*nodes)
    frame = select_columns(
        data,
        [*(name for name in names if name not in CONSTANTS), *extra_columns],
        optional=[name for name in names if name in CONSTANTS],
    )
    if not len(frame):
        raise InputError("The data have no rows.")
    learn = partial(learn_coding, parsed, extra_columns, contrasts)
    needed = {*column_names(*(x for x in nodes if x not in left.open_ends)), *extra_columns}
    may_lack = set(names) - needed
    if missing == "drop":
        positions, (coding, response, rows) = on_usable_rows(frame, learn, may_lack)
        dropped = np.delete(np.arange(len(frame)), positions)
        kept = frame.iloc[positions] if len(dropped) else frame
    else:
        advice = 'Correct those rows, or leave them out with missing="drop".'
        coding, response, rows = on_complete_rows(frame, learn, advice, may_lack)
        kept, dropped = frame, np.empty(0, np.intp)
    _check_magnitudes(coding, response, rows)
    groups = tuple(
        GroupTerm(
            grouping.name,
            grouping.levels,
            grouping.level_labels,
            layout.labels,
            correlated=bar.correlated and len(layout.labels) > 1,
            key=bar.key,
            partial=bar.by is not None,
        )
        for bar, (layout, grouping) in zip(coding.formula.bars, coding.bars, strict=True)
    )
    return Design(formula, frame, kept, response, rows, groups, coding, dropped=dropped)


def _learns(node: Node) -> bool:
    """False where the formula states every constant that a transform keeps."""
    if not isinstance(node, Call) or node.bare_function == "interaction":
        return False
    stated = {name.lower().replace(".", "_"): value for name, value in node.keywords}
    if node.bare_function == "scale":
        given = [*node.arguments[1:], *stated.values()]
        return len(given) < 2 or any(isinstance(x, Constant) and x.value is True for x in given)
    return not {"knots", "boundary_knots"} <= stated.keys()


def _check_magnitudes(coding: Coding, response: Response | None, rows: Rows) -> None:
    """Refuse a column whose square would overflow or vanish."""
    blocks = [(coding.fixed.labels, rows.fixed), (["The offset"], rows.offset[:, None])]
    for (layout, _), group in zip(coding.bars, rows.groups, strict=True):
        blocks.append((layout.labels, group.values))
    measured = [each for each in (response.columns if response else ()) if each.dtype.kind == "f"]
    blocks += [
        ([str(each.name)], np.nan_to_num(each.to_numpy(float)[:, None], posinf=0, neginf=0))
        for each in measured
    ]
    for names, values in blocks:
        for name, size in zip(
            names, np.maximum(values.max(axis=0), -values.min(axis=0)), strict=True
        ):
            if size and not 1 / MAX_MAGNITUDE < size < MAX_MAGNITUDE:
                raise InputError(
                    f"{name} has values as far from zero as {size:.3g}, a size that cannot be "
                    "computed with. Check it for a wrong cell, or change its unit."
                )
