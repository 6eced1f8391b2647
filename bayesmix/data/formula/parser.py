"""Formula text to a syntax tree. The text is never handed to Python."""

import itertools
import math
import re
from typing import NamedTuple, NoReturn

from bayesmix.data.formula.contrasts import CONTRAST_KEYWORDS
from bayesmix.data.formula.limits import MAX_FORMULA_LENGTH, MAX_NESTING
from bayesmix.data.formula.syntax import (
    BINARY_PRECEDENCE,
    UNARY_PRECEDENCE,
    Binary,
    Call,
    Constant,
    Name,
    Node,
    Sum,
    Unary,
    source,
    walk,
)
from bayesmix.data.table.names import NAME_PATTERN, TRUTH_VALUES
from bayesmix.errors import InputError

_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>(?:[A-Za-z]\w*::)?{NAME_PATTERN})
    |(?P<backticked>`[^`]+`)
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<symbol>\*\*|\|\||[=!<>]=|%in%|%/%|%%|[-+*/^:~|&!<>=,()\[\]$])
    |(?P<unknown>.)""",
    re.VERBOSE | re.DOTALL,
)
# R's T and F are truth values only after these keywords; elsewhere they are columns.
_SWITCHES = (
    *("raw", "center", "scale", "intercept", "ordered", "byrow", "cor", "sigma", "drop"),
    *("right", "include.lowest", "ordered_result"),
)
_BACKTICK_ADVICE = "Put a column name with spaces or punctuation in backticks: `dose (mg)`."
_ADVICE = {
    "|": "Put each group term in parentheses: y ~ x + (1 | group).",
    "||": "Put each group term in parentheses: y ~ x + (x || group).",
    "~": "A formula has one ~, outside all parentheses.",
    "$": "Name the column alone, without its table.",
    "=": "Use ~ after the response, and == to compare.",
    **dict.fromkeys("`'\"", "Close the quotation."),
}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(text: str) -> tuple[Node | None, Node]:
    """The two sides of a formula; the left is None where it starts with ~."""
    if not isinstance(text, str):
        raise InputError(
            f"The formula must be text such as 'y ~ x + (1 | group)', not {type(text).__name__}."
        )
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {MAX_FORMULA_LENGTH:,}."
        )
    if "~" not in text:
        raise InputError(f"The formula {text[:80]!r} has no ~. Write it as y ~ x + (1 | group).")
    return _Parser(text).formula()


def statements(text: str) -> list[str]:
    """The parts of a text between semicolons that are outside quotes and backticks."""
    cuts = [match.start() for match in _TOKEN.finditer(text) if match.group() == ";"]
    parts = [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]
    return parts[:1] + [part for part in parts[1:] if part.strip()]


def words(text: str) -> list[str]:
    """The names, numbers, quotations, symbols and spaces that join to give a text."""
    return [match.group() for match in _TOKEN.finditer(text)]


def _refuse_nesting() -> NoReturn:
    raise InputError(f"The formula is nested more than {MAX_NESTING} deep. Simplify it.")


class _Parser:
    """Precedence climbing over R's operators."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [
            _Token(str(match.lastgroup), "**" if match[0] == "^" else match[0], match.start())
            for match in _TOKEN.finditer(text)
            if match.lastgroup != "space"
        ]
        if _enclosed([token.text for token in self._tokens]):
            self._tokens = self._tokens[1:-1]
        self._tokens += [_Token("end", "", len(text))] * 2
        self._table: str | None = None
        self._at = 0
        self._depth = 0

    def formula(self) -> tuple[Node | None, Node]:
        # Stopping at a bare | keeps "x + 1 | g" from silently meaning "(x + 1 | g)".
        above_bar = BINARY_PRECEDENCE["|"] + 1
        left = None if self._peek().text == "~" else self._expression(above_bar)
        if left is not None and self._peek().text == "|":
            left = Binary(self._take().text, left, self._expression(above_bar))
        self._expect("~")
        right = self._expression(above_bar)
        if self._peek().kind != "end":
            self._refuse("an operator such as +")
        for side in (left, right):
            if side is not None and any(depth > MAX_NESTING for _, depth in walk(side)):
                _refuse_nesting()
        return left, right

    def _expression(self, at_least: int = 0) -> Node:
        self._depth += 1
        if self._depth > MAX_NESTING:
            _refuse_nesting()
        node = self._operand()
        while (level := BINARY_PRECEDENCE.get(self._peek().text, -1)) >= at_least:
            if self._peek().text in ("+", "-"):
                parts = [("+", node)]
                while self._peek().text in ("+", "-"):
                    parts.append((self._take().text, self._expression(level + 1)))
                node = Sum(tuple(parts))
            else:
                operator = self._take().text
                right = self._expression(level if operator == "**" else level + 1)
                node = Binary(operator, node, right)
        self._depth -= 1
        return node

    def _operand(self) -> Node:
        kind, text, _ = self._peek()
        if kind in ("end", "unknown", "symbol") and text not in ("(", "[", *UNARY_PRECEDENCE):
            self._refuse("a column, a number or a function")
        self._take()
        if kind == "number":
            return _number(text)
        if kind == "string":
            return Constant(text[1:-1], text if "'" in text[1:-1] else f"'{text[1:-1]}'")
        if kind == "backticked":
            return Name(text[1:-1])
        if kind == "name":
            return self._named(text)
        if text == "[":
            return self._call("", "]")
        if text == "(":
            inner = self._expression()
            self._expect(")")
            return inner
        return Unary(text, self._expression(UNARY_PRECEDENCE[text]))

    def _named(self, text: str) -> Node:
        if self._peek().text == "(":
            self._take()
            return self._call(text, ")")
        if self._peek().text == "$" and self._peek(1).kind in ("name", "backticked"):
            return self._column_of(text)
        if text == ".":
            raise InputError("This formula cannot use . for all other columns. List them by name.")
        return Constant(TRUTH_VALUES[text], text) if text in TRUTH_VALUES else Name(text)

    def _column_of(self, table: str) -> Name:
        if self._table not in (None, table):
            raise InputError(
                f"The formula takes columns from both {self._table} and {table}. Put them in one "
                "table, and name them alone."
            )
        self._table, _ = table, self._take()
        return Name(self._take().text.strip("`"))

    def _call(self, function: str, closing: str) -> Call:
        arguments: list[Node] = []
        keywords: list[tuple[str, Node]] = []
        while self._peek().text != closing:
            if self._peek().kind == "name" and self._peek(1).text == "=":
                keyword = self._take().text
                self._take()
                value = self._expression()
                if keyword in _SWITCHES and isinstance(value, Name) and value.name in ("T", "F"):
                    value = Constant(value.name == "T", value.name)
                is_contrast = function == "C" and keyword in CONTRAST_KEYWORDS
                keywords.append((keyword, _contrast(value) if is_contrast else value))
            else:
                is_contrast = function == "C" and len(arguments) == 1
                value = self._expression()
                arguments.append(_contrast(value) if is_contrast else value)
            if self._peek().text != ",":
                break
            self._take()
        self._expect(closing)
        return Call(function, tuple(arguments), tuple(keywords))

    def _peek(self, ahead: int = 0) -> _Token:
        return self._tokens[self._at + ahead]

    def _take(self) -> _Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _expect(self, symbol: str) -> None:
        if self._peek().text != symbol:
            self._refuse(f"'{symbol}'")
        self._take()

    def _refuse(self, expected: str) -> NoReturn:
        kind, text, position = self._peek()
        before = self._text[max(0, position - 30) : position].strip()
        if kind == "end":
            raise InputError(f"The formula ends after {before!r}, where it needs {expected}.")
        advice = _ADVICE.get(text, "" if kind == "symbol" else _BACKTICK_ADVICE)
        raise InputError(
            f"The formula has {text[:30]!r} at character {position + 1}, after {before!r}, "
            f"where it needs {expected}. {advice}".strip()
        )


def _enclosed(texts: list[str]) -> bool:
    """Whether one pair of parentheses holds everything."""
    depths = list(itertools.accumulate((text == "(") - (text == ")") for text in texts))
    return len(texts) > 2 and texts[-1] == ")" and min(depths[:-1]) > 0 == depths[-1]


def _contrast(node: Node) -> Node:
    """In C(x, Treatment), the second name is no column."""
    return Constant(node.name, source(node)) if isinstance(node, Name) else node


def _number(text: str) -> Constant:
    digits = text.removesuffix("L")
    value = float(digits)
    if not math.isfinite(value):
        raise InputError(f"The number {text[:30]} in the formula is too large.")
    return Constant(value, (digits.lstrip("0") or "0") if digits.isdigit() else repr(value))
