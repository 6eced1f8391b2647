"""What a formula asks for: its response, terms, offsets and group terms. No data yet."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from bayesmix.data.formula.functions import FUNCTIONS
from bayesmix.data.formula.left_side import LeftSide, read_left_side
from bayesmix.data.formula.limits import MAX_INTERACTION_ORDER, MAX_TERMS
from bayesmix.data.formula.parser import parse, statements
from bayesmix.data.formula.syntax import (
    Binary,
    Call,
    Constant,
    Name,
    Node,
    Sum,
    Unary,
    column_names,
    label,
    source,
)
from bayesmix.errors import InputError, warn

Term = tuple[Node, ...]
"""The variables that a term multiplies; none for the intercept."""

INTERCEPT = "Intercept"
_MAX_PRODUCTS = 100 * MAX_TERMS


@dataclass(frozen=True)
class Bar:
    """One group term, on one grouping factor."""

    terms: tuple[Term, ...]
    group: Term
    correlated: bool
    by: Node | None = None
    """A factor, each of whose levels has SDs and correlations of its own."""
    key: str | None = None
    """The p of (1 | p | g). Terms that share it, in any formula, are correlated."""


@dataclass(frozen=True)
class Formula:
    """A formula with every operator expanded."""

    response: Node | None
    """The whole left side."""
    left: LeftSide
    fixed: tuple[Term, ...]
    offsets: tuple[Node, ...]
    bars: tuple[Bar, ...]
    calls: tuple[Call, ...] = ()
    """Summands that call no function of columns. A model may know them as terms."""

    @property
    def response_parts(self) -> tuple[Node, ...]:
        return self.left.parts

    def predictors(self, *, slopes: bool = True) -> list[Node]:
        """The variables of the fixed terms and, if asked, of the terms before each bar."""
        terms = [*self.fixed, *(term for bar in self.bars if slopes for term in bar.terms)]
        return _variables([*terms, *((bar.by,) for bar in self.bars if slopes and bar.by)])

    def columns(self) -> list[str]:
        """All that the formula reads."""
        nodes = *self.left.parts, *self.left.additions.values(), *self.predictors(), *self.offsets
        return column_names(*nodes, *self.grouping_variables(), *self.calls)

    def grouping_variables(self) -> list[Node]:
        """The variables after the bars."""
        return _variables(bar.group for bar in self.bars)


def variable_label(variable: Node) -> str:
    """A variable's label; a column called Intercept must not pass for the intercept."""
    return f"`{INTERCEPT}`" if variable == Name(INTERCEPT) else label(variable)


def term_label(term: Term) -> str:
    """A term as text, such as age:sex."""
    return ":".join(map(variable_label, term)) or INTERCEPT


def read_formula(text: str) -> Formula:
    """Parse an lme4 formula and expand its operators."""
    left, right = parse(text)
    algebra = _Algebra()
    ordinary: list[tuple[str, Node]] = []
    offsets: list[Node] = []
    bars: list[Bar] = []
    calls: list[Call] = []
    for sign, part in _lifted(_summands(right)):
        part = _as_bar(part)
        if sign == "+" and (members := _memberships(part)):
            calls.append(members)
        elif sign == "+" and isinstance(part, Binary) and _is_bar(part):
            bars += algebra.bars(part)
        elif sign == "+" and isinstance(part, Call) and _is_offset(part):
            if len(part.arguments) != 1 or part.keywords:
                raise InputError(f"{source(part)} needs one argument, as in offset(log(time)).")
            offsets.append(part.arguments[0])
        elif sign == "+" and isinstance(part, Call) and part.bare_function not in ("", *FUNCTIONS):
            calls.append(part)
        else:
            ordinary.append((sign, part))
    fixed = algebra.model_terms(ordinary)
    _check_term_count(len(fixed) + sum(len(bar.terms) for bar in bars))
    side = read_left_side(left)
    if side.response is not None and (side.response,) in fixed:
        raise InputError(
            f"The response {label(side.response)} is also a predictor. Remove it after the ~."
        )
    offsets, calls = list(dict.fromkeys(offsets)), list(dict.fromkeys(calls))
    return Formula(left, side, fixed, tuple(offsets), tuple(bars), tuple(calls))


def split_formulas(text: str) -> tuple[str, dict[str, str]]:
    """The response's formula, and the one-sided formulas of other parameters that follow a ;."""
    first, *others = statements(text) if isinstance(text, str) else [text]
    found: dict[str, str] = {}
    for other in others:
        if not isinstance(left := parse(other)[0], Name) or left.name in found:
            raise InputError(
                f"Each formula after a ; starts with the name of another parameter, as in "
                f"sigma ~ x, but {other.strip()!r} does not."
            )
        found[left.name] = other[other.index("~") :]
    return first, found


def _variables(terms: Iterable[Term]) -> list[Node]:
    return list(dict.fromkeys(variable for term in terms for variable in term))


def _is_bar(node: Node) -> bool:
    return isinstance(node, Binary) and node.operator in ("|", "||")


def _as_bar(node: Node) -> Node:
    """glmmTMB's diag(x | g) and us(x | g), as the bars that they stand for."""
    match node:
        case Call("diag" | "us" as function, (Binary("|", left, right),), ()):
            return Binary("||" if function == "diag" else "|", left, right)
    return node


def _memberships(node: Node) -> Call | None:
    """The call in (1 | mm(a, b)), which is a term of its own kind."""
    match node:
        case Binary("|" | "||", Constant(spelling="1"), Call("mm") as call):
            return call
        case Binary("|" | "||", _, Call("mm") as call):
            raise InputError(f"{source(call)} takes only an intercept: (1 | {source(call)}).")
    return None


def _stands_alone(node: Node) -> bool:
    return _is_bar(_as_bar(node)) or _is_offset(node)


def _lifted(summands: Iterable[tuple[str, Node]]) -> Iterator[tuple[str, Node]]:
    """Take the group terms and offsets out of a bracketed difference."""
    for sign, part in summands:
        if sign == "+" and isinstance(part, Sum):
            inner = list(_lifted(_summands(part)))
            yield from (pair for pair in inner if _stands_alone(pair[1]))
            part = Sum(tuple(pair for pair in inner if not _stands_alone(pair[1])))
        yield sign, part


def _is_offset(node: Node) -> bool:
    return isinstance(node, Call) and node.bare_function == "offset"


def _summands(node: Node, sign: str = "+") -> Iterator[tuple[str, Node]]:
    """Signed parts of a sum. A bracketed difference stays whole: it removes only within itself."""
    if isinstance(node, Unary) and node.operator in ("+", "-"):
        yield from _summands(node.operand, "+" if node.operator == sign else "-")
    elif isinstance(node, Sum):
        for part_sign, part in node.parts:
            combined = "+" if part_sign == sign else "-"
            if isinstance(part, Sum) and _removes_terms(part):
                yield combined, part
            else:
                yield from _summands(part, combined)
    else:
        yield sign, node


def _removes_terms(node: Sum) -> bool:
    return any(sign == "-" and not isinstance(part, Constant) for sign, part in node.parts)


def _subtracts_number(node: Node) -> bool:
    parts = node.parts if isinstance(node, Sum) else ()
    return any(sign == "-" and isinstance(part, Constant) for sign, part in parts)


def _check_term_count(count: int) -> None:
    if count > MAX_TERMS:
        raise InputError(
            f"The formula expands to more than {MAX_TERMS:,} terms. Use fewer interactions."
        )


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """Keep the first spelling of each term: a:b and b:a are the same."""
    found: dict[frozenset[Node], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    _check_term_count(len(found))
    return list(found.values())


def _grouping_options(node: Node, bar: Bar) -> tuple[Node, Bar]:
    """Read brms's gr(g, by =, cor =, id =)."""
    if not (isinstance(node, Call) and node.bare_function == "gr"):
        return node, bar
    for name, value in node.keywords:
        match name, value:
            case "by", _:
                bar = replace(bar, by=Call("factor", (value,)))
            case "cor", Constant(bool(correlated)):
                bar = replace(bar, correlated=bar.correlated and correlated)
            case "id", Constant(str(key)):
                bar = replace(bar, key=key)
            case _:
                raise InputError(
                    f"In {source(node)}: gr() takes by =, cor = TRUE or FALSE, and id = 'text'. "
                    "For a known covariance, pass covariance= to the model."
                )
    if len(node.arguments) != 1:
        raise InputError(f"{source(node)} needs one grouping factor, as in gr(g, by = f).")
    return node.arguments[0], bar


class _Algebra:
    """Wilkinson and Rogers' operators, with one budget of work for the whole formula."""

    def __init__(self) -> None:
        self._work, self._intercept = 0, True

    def model_terms(self, summands: Iterable[tuple[str, Node]]) -> tuple[Term, ...]:
        """The intercept unless removed, then main effects, then interactions by order."""
        self._intercept = True
        terms = sorted(self._sum(summands), key=len)
        return ((), *terms) if self._intercept else tuple(terms)

    def bars(self, node: Binary) -> list[Bar]:
        left, key = node.left, None
        if isinstance(left, Binary) and _is_bar(left) and isinstance(left.right, Name | Constant):
            key, left = label(left.right), left.left
        terms = self.model_terms(_summands(left))
        if not terms:
            raise InputError(f"({source(node)}) has no term before the bar. Write 1 or a column.")
        right, bar = _grouping_options(node.right, Bar(terms, (), node.operator == "|", key=key))
        if bar.key and (bar.by or not bar.correlated):
            raise InputError(f"({source(node)}) shares correlations, so it takes no || or by=.")
        if not (groups := self._expand(right)):
            raise InputError(f"({source(node)}) has no grouping column after the bar.")
        return [replace(bar, group=group) for group in groups]

    def _sum(self, summands: Iterable[tuple[str, Node]]) -> list[Term]:
        found: dict[frozenset[Node], Term] = {}
        for sign, part in summands:
            # As in R, a 0 or 1 in any sum concerns the intercept of the whole.
            if isinstance(part, Constant) and part.spelling in ("0", "1"):
                self._intercept = (part.spelling == "1") == (sign == "+")
                continue
            terms = self._expand(part)
            if sign == "+":
                for term in terms:
                    found.setdefault(frozenset(term), term)
                _check_term_count(len(found))
                continue
            removed = [found.pop(frozenset(term), None) for term in terms]
            if not any(removed):
                warn(
                    f"The formula removes {source(part)}, which is not among the terms before "
                    "it. For a difference of columns, write I(a - b)."
                )
        return list(found.values())

    def _expand(self, node: Node) -> list[Term]:
        if _stands_alone(node):
            raise InputError(
                f"{source(node)} is in the wrong place. Add each group term and offset to the "
                "formula on its own: y ~ x + offset(z) + (1 | group)."
            )
        match node:
            case Name() | Call():
                return [(node,)]
            case Sum() | Unary("+" | "-"):
                return self._sum(_summands(node))
            case Binary("**", base, Constant(float(power))) if power >= 1 and power.is_integer():
                return self._power(node, self._expand(base), int(power))
            case Binary(":" | "*" | "/" | "%in%" as operator, left, right):
                if operator in (":", "*") and any(map(_subtracts_number, (left, right))):
                    warn(f"In {source(node)}, - 1 removes the intercept. To subtract, use I().")
                return self._combine(operator, self._expand(left), self._expand(right))
            case Constant():
                raise InputError(
                    f"The constant {source(node)} cannot be a term here. Put arithmetic inside "
                    "I(), as in I(x / 10), and an odd column name in backticks."
                )
        # A comparison has no other meaning in a formula, so it needs no I().
        if isinstance(node, Unary) or node.operator in ("==", "!=", "<", "<=", ">", ">=", "&"):
            operands = (node.operand,) if isinstance(node, Unary) else (node.left, node.right)
            if not any(isinstance(operand, Sum) for operand in operands):
                return [(node,)]
        raise InputError(f"{source(node)} is not a term. Put arithmetic and comparisons in I().")

    def _combine(self, operator: str, left: list[Term], right: list[Term]) -> list[Term]:
        if operator == ":":
            return self._products(left, right)
        if operator == "*":
            return _distinct([*left, *right, *self._products(left, right)])
        if operator == "/":
            return _distinct([*left, *self._products([tuple(_variables(left))], right)])
        return self._products([tuple(_variables(right))], left)

    def _power(self, node: Node, base: list[Term], power: int) -> list[Term]:
        if len(base) == 1 and power > 1:
            # R would quietly fit x alone.
            raise InputError(
                f"In a formula, ^ crosses terms, so {source(node)} would be just "
                f"{term_label(base[0])}. For the power, write I({source(node)})."
            )
        terms = base
        for _ in range(min(power, len(base)) - 1):
            terms = _distinct([*terms, *self._products(terms, base)])
        return terms

    def _products(self, left: list[Term], right: list[Term]) -> list[Term]:
        self._work += len(left) * len(right)
        if self._work > _MAX_PRODUCTS:
            _check_term_count(self._work)
        terms = _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)
        if any(len(term) > MAX_INTERACTION_ORDER for term in terms):
            raise InputError(
                f"The formula has an interaction of more than {MAX_INTERACTION_ORDER} variables. "
                "Use lower orders, as in (a + b + c)^2."
            )
        return terms
