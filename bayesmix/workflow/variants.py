"""The same GLMM, in the same rows, with other terms."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bayesmix.data.design.building import Design
from bayesmix.data.design.identification import separated_columns
from bayesmix.data.design.variables import contrast_keys
from bayesmix.data.formula.reading import (
    Bar,
    Formula,
    Term,
    read_formula,
    term_label,
)
from bayesmix.data.formula.syntax import Binary, Call, Constant, Node, Sum, Unary, label, source
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError, collecting_warnings
from bayesmix.glmm.model import GLMM
from bayesmix.priors.stated import CLASSES, squeezed

Names = str | Sequence[str]


def as_glmm(given: Any) -> GLMM:
    model = getattr(given, "model", given)
    if not isinstance(model, GLMM):
        raise InputError(f"Pass a bmx.GLMM, or a fit of one, not a {type(given).__name__}.")
    if (
        model.specification()["formula"] != model.designs[0].formula
        or model.designs[0].calls
        or model._parts.family.title
        or any(x.key or x.partial for x in model.designs[0].groups)
    ):
        raise InputError("This needs a model with one formula, of fixed and group terms alone.")
    return model


def design_of(model: GLMM) -> Design:
    return model._parts.design


def separated_terms(model: GLMM) -> list[str]:
    """The fixed terms, intercept included, that have no finite estimate in these data."""
    design, family = model._parts.design, model._parts.family
    marked = separated_columns(family.sides(design.rows.fixed), len(design.fixed_labels))
    return [name for name, columns in design.fixed_terms.items() if marked[list(columns)].any()]


def formula_of(model: GLMM) -> Formula:
    with collecting_warnings():
        return read_formula(design_of(model).formula)


def as_names(given: Any, what: str) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Iterable):
        raise InputError(f"{what} must be a name or a list of names, not {given!r}.")
    return list(dict.fromkeys(map(str, names)))


def find_terms(formula: Formula, names: Names, what: str) -> list[Term]:
    """Fixed terms, by their labels or as the formula spells them."""
    known = {term_label(term): term for term in formula.fixed if term}
    spelt = {_term_text(term): term for term in known.values()} | known
    wanted = as_names(names, what)
    for name in wanted:
        if name not in spelt:
            hint = suggestion(name, known) or f" Those are: {listing(list(known), 20) or 'none'}."
            raise InputError(f"{what} names {name!r}, which is not a fixed term.{hint}")
    return list(dict.fromkeys(spelt[name] for name in wanted))


def within_another(term: Term, others: Iterable[Term]) -> bool:
    """As a is within a:b, and t within I(t^2). Without it, the other depends on an origin."""
    return any(_powers(term) < _powers(other) for other in others)


def _powers(nodes: Iterable[Node]) -> Counter[Node]:
    """A product, as the power of each of its variables."""
    found: Counter[Node] = Counter()
    for node in nodes:
        match node:
            case Call("I", (Call() | Binary("*" | "**") as inner,)):
                found += _powers([inner])
            case Call(_, (inner,)) if node.bare_function == "square":
                found += _powers([inner, inner])
            case Binary("*", left, right):
                found += _powers([left, right])
            case Binary("**", base, Constant(float(power))) if power >= 1 and power.is_integer():
                found.update({part: count * int(power) for part, count in _powers([base]).items()})
            case _:
                found[node] += 1
    return found


def find_factors(model: GLMM, names: Names | None) -> list[Term]:
    """Fixed factors that could be random instead. By default, all of them."""
    formula, design = formula_of(model), design_of(model)
    if not design.has_intercept:
        raise InputError("Random factors vary about an intercept. Remove the 0 or -1.")

    def obstacle(term: Term) -> str | None:
        name = term_label(term)
        labels = [design.fixed_labels[column] for column in design.fixed_terms[name]]
        if len(term) > 1 or not any(x.startswith(f"{name}[T.") for x in labels):
            return "is not a factor. If its values are categories, write factor() round it"
        if within_another(term, formula.fixed):
            return "is part of an interaction, so it must stay fixed"
        if any(term == bar.group or within_another(term, [bar.group]) for bar in formula.bars):
            return "already takes part in a grouping factor"
        return None

    if names is None:
        return [term for term in formula.fixed if term and obstacle(term) is None]
    factors = find_terms(formula, names, "factors")
    for factor in factors:
        if problem := obstacle(factor):
            raise InputError(f"{term_label(factor)!r} {problem}.")
    return factors


def without_terms(formula: Formula, terms: Sequence[Term]) -> Formula:
    return replace(formula, fixed=tuple(term for term in formula.fixed if term not in terms))


def made_random(formula: Formula, factors: Sequence[Term]) -> Formula:
    bars = (Bar(((),), factor, correlated=True) for factor in factors)
    return replace(without_terms(formula, factors), bars=(*formula.bars, *bars))


def variant(model: GLMM, formula: Formula, *, priors: bool = True, **changes: Any) -> GLMM:
    """What was stated for a term that has gone, such as its prior, goes with it."""
    arguments = model.specification()
    arguments.update(changes, formula=formula_text(formula), priors={})
    groups = {":".join(map(label, bar.group)) for bar in formula.bars} | set(arguments["Z"])
    for name in ("covariance", "scale"):
        arguments[name] = {group: x for group, x in arguments[name].items() if group in groups}
    factors = {key for node in formula.predictors() for key in contrast_keys(node)}
    arguments["contrasts"] = {
        k: x for k, x in arguments.get("contrasts", {}).items() if k in factors
    }
    # The original has already warned of whatever is odd about these columns.
    with collecting_warnings():
        plain = GLMM(data=model.fitted_data, **arguments)
        if not (priors and (stated := model.specification()["priors"])):
            return plain
        gone = _prior_keys(model.parameters) - _prior_keys(plain.parameters)
        arguments["priors"] = {key: x for key, x in stated.items() if squeezed(key) not in gone}
        return GLMM(data=model.fitted_data, **arguments)


def _prior_keys(parameters: Mapping[str, Sequence[str]]) -> set[str]:
    labels = (x for own in parameters.values() for x in own)
    # A column named like a class of priors is stated in backticks.
    return {squeezed(f"`{x}`" if x in CLASSES else x) for x in labels}


def formula_text(formula: Formula) -> str:
    assert formula.response is not None
    fixed = _terms_text(formula.fixed)
    offsets = [f"offset({source(offset)})" for offset in formula.offsets]
    bars = [
        f"({_terms_text(bar.terms)} {'|' if bar.correlated else '||'} {_term_text(bar.group)})"
        for bar in formula.bars
    ]
    return f"{source(formula.response)} ~ {' + '.join([fixed, *offsets, *bars])}"


def _terms_text(terms: Sequence[Term]) -> str:
    others = [_term_text(term) for term in terms if term]
    return " + ".join((others or ["1"]) if () in terms else ["0", *others])


def _term_text(term: Term) -> str:
    return ":".join(
        f"({source(node)})" if isinstance(node, Binary | Sum | Unary) else source(node)
        for node in term
    )
