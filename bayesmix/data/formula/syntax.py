"""The syntax tree of a formula, and the one spelling in which labels show it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from bayesmix.data.table.names import quoted

# R's order of operations, loosest first.
BINARY_PRECEDENCE = {
    **dict.fromkeys(("|", "||"), 1),
    "&": 2,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/"), 6),
    **dict.fromkeys(("%in%", "%%", "%/%"), 7),
    ":": 8,
    "**": 10,
}
UNARY_PRECEDENCE = {"!": 3, "-": 9, "+": 9}
_ATOM_PRECEDENCE = 11


@dataclass(frozen=True)
class Name:
    """A column."""

    name: str


@dataclass(frozen=True)
class Constant:
    """A number, a quoted label or a truth value."""

    value: float | str | bool
    spelling: str


@dataclass(frozen=True)
class Call:
    """A function applied to arguments."""

    function: str
    arguments: tuple[Node, ...]
    keywords: tuple[tuple[str, Node], ...] = ()

    @property
    def bare_function(self) -> str:
        """The name without a package: np.log and base::log are both log."""
        return re.sub(r"^(?:np\.|numpy\.|\w+::)", "", self.function)


@dataclass(frozen=True)
class Unary:
    """A sign or a negation."""

    operator: str
    operand: Node


@dataclass(frozen=True)
class Binary:
    """Any operator between two operands, except + and -."""

    operator: str
    left: Node
    right: Node


@dataclass(frozen=True)
class Sum:
    """Operands with their signs; flat, so that a thousand terms are not a thousand deep."""

    parts: tuple[tuple[str, Node], ...]


Node = Name | Constant | Call | Unary | Binary | Sum


def children(node: Node) -> tuple[Node, ...]:
    """The nodes directly below this one, left to right."""
    match node:
        case Call(_, arguments, keywords):
            return (*arguments, *(value for _, value in keywords))
        case Unary(_, operand):
            return (operand,)
        case Binary(_, left, right):
            return left, right
        case Sum(parts):
            return tuple(part for _, part in parts)
    return ()


def listed(node: Node) -> list[Node]:
    """The columns that a term's argument lists, as cbind(a, b), c(a, b) and a:b do; or itself."""
    joins = isinstance(node, Call) and node.bare_function in ("cbind", "c", "")
    if (joins or (isinstance(node, Binary) and node.operator == ":")) and column_names(node):
        return [part for child in children(node) for part in listed(child)]
    return [node]


def term_arguments(call: Call) -> list[Node]:
    """The expressions in a term that is written as a function."""
    return [part for child in children(call) for part in listed(child)]


def walk(root: Node) -> Iterator[tuple[Node, int]]:
    """Every node with its depth, left to right, without recursion."""
    pending = [(root, 1)]
    while pending:
        node, depth = pending.pop()
        yield node, depth
        pending.extend((child, depth + 1) for child in reversed(children(node)))


def column_names(*roots: Node) -> list[str]:
    """The columns that these expressions read, each once, in order of appearance."""
    nodes = (node for root in roots for node, _ in walk(root))
    return list(dict.fromkeys(node.name for node in nodes if isinstance(node, Name)))


def label(node: Node) -> str:
    """An expression as results show it: a lone column needs no backticks."""
    return node.name if isinstance(node, Name) else source(node)


def source(node: Node) -> str:
    """Formula text that parses back to this node."""
    match node:
        case Name(name):
            return quoted(name)
        case Constant(_, spelling):
            return spelling
        case Call(function, arguments, keywords):
            named = (f"{keyword}={source(value)}" for keyword, value in keywords)
            inside = ", ".join([*map(source, arguments), *named])
            return f"{function}({inside})" if function else f"[{inside}]"
        case Unary(operator, operand):
            return operator + _operand(operand, UNARY_PRECEDENCE[operator])
        case Binary(operator, left, right):
            level = BINARY_PRECEDENCE[operator]
            left_level, right_level = (level + 1, level) if operator == "**" else (level, level + 1)
            joint = operator if operator == ":" else f" {operator} "
            return _operand(left, left_level) + joint + _operand(right, right_level)
        case Sum(parts):
            level = BINARY_PRECEDENCE["+"] + 1
            rest = (f" {sign} {_operand(part, level)}" for sign, part in parts[1:])
            return _operand(parts[0][1], level) + "".join(rest)


def _operand(node: Node, at_least: int) -> str:
    match node:
        case Unary(operator):
            precedence = UNARY_PRECEDENCE[operator]
        case Binary(operator):
            precedence = BINARY_PRECEDENCE[operator]
        case Sum():
            precedence = BINARY_PRECEDENCE["+"]
        case _:
            precedence = _ATOM_PRECEDENCE
    return source(node) if precedence >= at_least else f"({source(node)})"
