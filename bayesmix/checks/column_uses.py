"""The parts that a column plays in a model's expected response, read from the model's formulas."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from bayesmix.data.formula.categories import FACTOR_FUNCTIONS
from bayesmix.data.formula.parser import parse
from bayesmix.data.formula.reading import read_formula, split_formulas
from bayesmix.data.formula.syntax import (
    Binary,
    Call,
    Name,
    Node,
    Unary,
    children,
    column_names,
    source,
)
from bayesmix.posterior.protocol import Effects, Model

_LABELLING = {*FACTOR_FUNCTIONS, "relevel", "as.character", "interaction"}
_ROUNDING = {"round", "floor", "ceiling", "as.integer", "sign", "cut"}
_CHOOSING = {"ifelse", "where"}
_SMOOTH_OPERATORS = {"*", "/", "**"}
_CONSTANT = {"ave", "mean", "median", "min", "max", "sd", "quantile"}


@dataclass
class Uses:
    """The lists hold the formula's own text."""

    smooth: bool = False
    """Whether predictions can follow a small change in it."""
    steps: list[str] = field(default_factory=list)
    factors: list[str] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)
    chooses_neighbours: bool = False

    def __bool__(self) -> bool:
        return self.smooth or bool(self.steps or self.factors or self.groups)


def column_uses(model: Model, name: str, effects: Effects) -> Uses:
    """Parts of the model that `effects` switches off do not count, nor does a model of sigma."""
    stated, uses = model.specification(), Uses()
    if "parameters" in stated:
        values, groups = _of_curve(stated, list(model.data.columns), effects)
    else:
        values, groups = _of_linear_predictor(model, stated, effects)
    if stated.get("colours", 1) != 1 or stated.get("partition") == "bonds":
        located = read_formula(stated["formula"]).predictors()
        if stated["graph"] is not None:
            located = list(_covariates(stated["graph"], list(model.data.columns)))
        uses.chooses_neighbours = name in column_names(*located)
        values += located
    for node in values:
        _follow(node, name, uses)
    for node in groups:
        _follow(node, name, uses, (uses.groups, source(node)))
    return uses


def _of_curve(
    stated: Mapping[str, Any], columns: list[str], effects: Effects
) -> tuple[list[Node], list[Node]]:
    values = [parse(stated["formula"])[1]]
    for parameter in stated["parameters"].values():
        values += _covariates(parameter["covariates"] or (), columns)
    return values, [Name(stated["group"])] if effects == "include" else []


def _of_linear_predictor(
    model: Any, stated: Mapping[str, Any], effects: Effects
) -> tuple[list[Node], list[Node]]:
    main, others = split_formulas(stated["formula"])
    formulas = [read_formula(text) for text in (main, *others.values())]
    values = [x for f in formulas for x in (*f.predictors(slopes=effects != "zero"), *f.offsets)]
    values += [Name(stated["exposure"])] if stated.get("exposure") else []
    calls = [call for formula in formulas for call in formula.calls]
    values += [Call("factor", x.arguments) for x in calls if x.bare_function == "strata"]
    values += [
        node
        for x in calls
        if x.bare_function == "cs"
        for node in read_formula(f"~ {source(x.arguments[0])}").predictors()
    ]
    values += [x for role, x in formulas[0].left.additions.items() if role in ("rate", "lb", "ub")]
    groups = [x for formula in formulas for x in formula.grouping_variables()]
    written = [x for x in getattr(model, "term_uses", list)() if x[0] in calls]
    for _, grouped, followed, labelling in written:
        values += followed if effects != "zero" or not grouped else []
        groups += labelling
    others_calls = set(calls) - {call for call, *_ in written}
    groups += [x for x in calls if x in others_calls and x.bare_function not in ("strata", "cs")]
    groups *= effects == "include"
    if effects != "zero":
        values += [Name(column) for own in stated.get("Z", {}).values() for column in own]
        for scale in map(read_formula, stated.get("scale", {}).values()):
            values += scale.predictors()
            groups += scale.grouping_variables()
    return values, groups


def _covariates(given: str | Iterable[str], columns: list[str]) -> Iterator[Node]:
    """The variables of some columns or one-sided formulas."""
    for text in [given] if isinstance(given, str) else given:
        if text in columns:
            yield Name(text)
        else:
            yield from read_formula(f"~ {text.strip().lstrip('~')}").predictors()


def _follow(node: Node, name: str, uses: Uses, inside: tuple[list[str], str] | None = None) -> None:
    """Record each occurrence under the nearest expression around it that is not smooth."""
    function = node.bare_function if isinstance(node, Call) else None
    if node == Name(name):
        if inside is None:
            uses.smooth = True
        elif inside[1] not in inside[0]:
            inside[0].append(inside[1])
    elif function in _CONSTANT:
        return
    elif function in _LABELLING:
        inside = inside if inside and inside[0] is uses.groups else (uses.factors, source(node))
    elif function in _ROUNDING or _is_step_operator(node):
        # A remainder jumps, but between its jumps it follows the column.
        if isinstance(node, Binary) and node.operator == "%%" and inside is None:
            uses.smooth |= name in column_names(node)
        inside = uses.steps, source(node)
    for position, child in enumerate(children(node)):
        is_test = function in _CHOOSING and position == 0
        _follow(child, name, uses, (uses.steps, source(node)) if is_test else inside)


def _is_step_operator(node: Node) -> bool:
    if isinstance(node, Binary):
        return node.operator not in _SMOOTH_OPERATORS
    return isinstance(node, Unary) and node.operator == "!"
