"""The text of a system, in nlmixr2's spellings, as syntax trees. The text is never run."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

from bayesmix.data.formula.limits import MAX_FORMULA_LENGTH
from bayesmix.data.formula.parser import parse, words
from bayesmix.data.formula.syntax import (
    Binary,
    Call,
    Name,
    Node,
    Sum,
    Unary,
    column_names,
    walk,
)
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.data.table.names import NAME_PATTERN
from bayesmix.errors import InputError
from bayesmix.nlmm.expression import MAX_NODES

MAX_COMPARTMENTS = 50
_MAX_DEPTH = 100

ROLES = ("d/dt({})", "{}(0)", "f({})", "alag({})", "rate({})", "dur({})")
"""What can be said of a compartment, in the order of the kernel's roles."""
ASSIGNMENT = "{}"
_SPELLINGS = {role: role for role in (*ROLES, ASSIGNMENT)} | {
    "F({})": "f({})",
    "lag({})": "alag({})",
}
_PATTERNS = {
    re.compile(re.escape(spelling).replace(r"\{\}", f"({NAME_PATTERN})")): role
    for spelling, role in _SPELLINGS.items()
}


@dataclass(frozen=True)
class Statement:
    role: str
    name: str
    value: Node
    leads: bool = False
    """Whether its compartment is numbered before the others."""

    @property
    def left(self) -> str:
        return self.role.format(self.name)


@dataclass(frozen=True, eq=False)
class Statements:
    """A system and its curve, with every assignment written out where it is used."""

    compartments: list[str]
    given: Mapping[tuple[str, str], Node]
    """By role and compartment."""
    curve: Node


def read_statements(text: object) -> list[Statement]:
    if not isinstance(text, str):
        raise InputError(
            f'system must be text, such as "d/dt(a) = -k * a", not {type(text).__name__}.'
        )
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(
            f"The system has {len(text):,} characters; the limit is {MAX_FORMULA_LENGTH:,}."
        )
    return [_statement(line) for line in _lines(text)]


def _lines(text: str) -> Iterator[str]:
    """Without comments. A line goes on inside parentheses, and across an operator."""
    current, depth = "", 0
    for line in text.splitlines():
        parts = words(line)
        parts = parts[: parts.index("#")] if "#" in parts else parts
        if not (start := "".join(parts).lstrip()):
            continue
        goes_on = depth > 0 or current.rstrip().endswith(tuple("+-*/^,=&|")) or start[0] in "+-*/"
        if current.strip() and not goes_on:
            yield current.strip()
            current, depth = "", 0
        for part in (" ", *parts):
            depth += (part == "(") - (part == ")")
            if part != ";":
                current += part
            elif current.strip():
                yield current.strip()
                current, depth = "", 0
    if current.strip():
        yield current.strip()


def _statement(line: str) -> Statement:
    left, *right = re.split(r"<-|(?<![=!<>])=(?!=)", line, maxsplit=1)
    left = re.sub(r"\s*([()/])\s*", r"\1", left.strip())
    for pattern, role in _PATTERNS.items():
        if right and (match := pattern.fullmatch(left)):
            try:
                return Statement(role, match[1], parse(f"~{right[0]}")[1])
            except InputError as error:
                fault = str(error).replace("The formula", "Its right side")
                raise InputError(f"The system's {left} cannot be read. {fault}") from None
    advice = " In place of if, write x = ifelse(test, yes, no)." * left.startswith("if")
    raise InputError(
        f"The system has {line[:60]!r}, which is no statement. Each starts with d/dt(a) =, "
        f"a(0) =, f(a) =, alag(a) =, rate(a) =, dur(a) = or name =.{advice}"
    )


def rewritten(node: Node, change: Callable[[Node], Node]) -> Node:
    """The tree with `change` applied to each part, from the leaves up."""

    def again(part: Node) -> Node:
        return rewritten(part, change)

    match node:
        case Call(function, arguments, keywords):
            named = tuple((name, again(value)) for name, value in keywords)
            node = Call(function, tuple(map(again, arguments)), named)
        case Unary(operator, operand):
            node = Unary(operator, again(operand))
        case Binary(operator, left, right):
            node = Binary(operator, again(left), again(right))
        case Sum(parts):
            node = Sum(tuple((sign, again(part)) for sign, part in parts))
    return change(node)


def substituted(node: Node, values: Mapping[str, Node], what: str) -> Node:
    result = rewritten(node, lambda x: values.get(x.name, x) if isinstance(x, Name) else x)
    for count, (_, depth) in enumerate(walk(result)):
        if count > MAX_NODES or depth > _MAX_DEPTH:
            raise InputError(f"With its assignments written out, {what} is too long. Simplify it.")
    return result


def resolve(
    statements: list[Statement], curve: Node, parameters: Collection[str], aliases: dict[str, Node]
) -> Statements:
    """Read the statements in order. `aliases` are names that stand for others from the start."""
    numbered = sorted(statements, key=lambda each: not each.leads)
    compartments = [*dict.fromkeys(x.name for x in numbered if x.role == ROLES[0])]
    if not 0 < len(compartments) <= MAX_COMPARTMENTS:
        raise InputError(
            f"A system needs from 1 to {MAX_COMPARTMENTS} equations, such as d/dt(a) = -k * a."
        )
    if both := [name for name in compartments if name in parameters]:
        raise InputError(f"{both[0]} is both a compartment and a parameter. Rename one.")
    values = {name: node for name, node in aliases.items() if name not in compartments}
    given: dict[tuple[str, str], Node] = {}
    for each in statements:
        value = substituted(each.value, values, each.left)
        if each.role == ASSIGNMENT:
            if each.name in compartments:
                raise InputError(
                    f"{each.name} is a compartment, and cannot be assigned to. For its initial "
                    f"value, write {each.name}(0) =."
                )
            values[each.name] = value
            continue
        if each.name not in compartments:
            hint = suggestion(each.name, compartments) or f" It has {listing(compartments)}."
            raise InputError(f"The system has {each.left}, but no d/dt({each.name}).{hint}")
        if (each.role, each.name) in given:
            raise InputError(f"The system has {each.left} twice.")
        if each.role != ROLES[0] and (used := set(column_names(value)) & set(compartments)):
            raise InputError(f"{each.left} cannot depend on the compartment {min(used)}.")
        given[each.role, each.name] = value
    return Statements(compartments, given, substituted(curve, values, "the curve"))
