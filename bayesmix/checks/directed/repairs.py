"""A formula with one thing changed."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesmix.checks.directed.covariates import Covariate, Group
from bayesmix.checks.directed.trials import Repair
from bayesmix.data.formula.parser import parse, statements
from bayesmix.data.formula.syntax import Binary, Constant, Name, Node, Sum, column_names, source
from bayesmix.data.table.factors import level_label, plain_value

_USUAL_BASIS = 10


@dataclass(frozen=True)
class Repairs:
    """Without a formula, every repair is empty."""

    formula: str = ""
    family: str = ""
    priors: Collection[str] = ()
    """The labels that have stated priors. Their terms must stay."""
    smooths: bool = True
    """Whether the model takes s()."""
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def _with(self, main: str, *others: str) -> Repair:
        return Repair("; ".join(x.strip() for x in (main, *others)), self.family, self.arguments)

    def _edited(self, change: Callable[[Node], Node | None], term: str = "") -> Repair:
        """With each summand changed or removed, and perhaps one more."""
        if not self.formula:
            return Repair()
        main, *others = statements(self.formula)
        left, right = parse(main)
        old = list(right.parts if isinstance(right, Sum) else [("+", right)])
        changed = ((sign, change(part) if sign == "+" else part) for sign, part in old)
        new = [(sign, part) for sign, part in changed if part is not None]
        if new != old:
            new = [("+", Constant(1.0, "1"))] * (not new or new[0][0] == "-") + new
            main = f"{source(left) if left else ''} ~ {source(Sum(tuple(new)))}"
        return self._with(main.rstrip() + f" + {term}" * bool(term), *others)

    def adding(self, term: str, without: Callable[[Node], bool] = lambda _: False) -> Repair:
        return self._edited(lambda part: None if without(part) else part, term)

    def replacing(self, covariate: Covariate, term: str) -> Repair:
        """The term takes the place of the covariate's own, where those stand alone."""
        own = set(column_names(covariate.node))
        fixed = any(name in key for key in self.priors for name in own)

        def alone(part: Node) -> bool:
            called = getattr(part, "bare_function", "I") in ("I", "poly", "bs", "ns")
            plain = part == covariate.node or (called and not isinstance(part, Binary | Sum))
            return plain and not fixed and set(column_names(part)) == own

        return self.adding(term, alone)

    def curve(self, covariate: Covariate) -> Repair:
        text, distinct = covariate.text, covariate.n_distinct
        if distinct < 5:
            return self.replacing(covariate, f"factor({text})")
        if not self.smooths:
            tied = distinct < 4 * _USUAL_BASIS or max(np.bincount(covariate.codes)) * 5 > len(
                covariate.codes
            )
            return self.replacing(covariate, f"poly({text}, 3)" if tied else f"ns({text}, df=4)")
        size = f", k={distinct}" * (distinct < _USUAL_BASIS)
        return self.replacing(covariate, f"s({text}{size})")

    def slope(self, covariate: Covariate, group: Group) -> Repair:
        if covariate.n_distinct > 2 and covariate.labels:
            return self.adding(f"(1 | {group.text}:{covariate.text})")
        joined: list[Node] = []

        def widened(part: Node) -> Node:
            match part:
                case Binary("|" | "||" as bar, left, right) if not joined:
                    if source(right) == group.text and not isinstance(left, Binary):
                        joined.append(part)
                        parts = left.parts if isinstance(left, Sum) else (("+", left),)
                        only_one = isinstance(left, Constant) and left.value == 1
                        wider = Sum((*parts, ("+", covariate.node)))
                        return Binary(bar, covariate.node if only_one else wider, right)
            return part

        found = self._edited(widened)
        return found if joined else self.adding(f"(0 + {covariate.text} | {group.text})")

    def parameter(self, name: str, term: str) -> Repair:
        """With a term in the formula of another parameter."""
        if not self.formula:
            return Repair()
        main, *others = statements(self.formula)
        own = [text for text in others if parse(text)[0] == Name(name)]
        longer = f"{own[0].rstrip()} + {term}" if own else f"{name} ~ {term}"
        return self._with(main, *(text for text in others if text not in own), longer)

    def of_family(self, family: str) -> Repair:
        return Repair(self.formula, family, self.arguments) if self.formula and family else Repair()


def is_level(node: Node, level: Any) -> str:
    """The condition that a column has this level. Empty if no quotation can hold it."""
    text, value = level_label(level), plain_value(level)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{source(node)} == {text}"
    quotes = [mark for mark in "'\"" if mark not in text and text.isprintable()]
    return f"{source(node)} == {quotes[0]}{text}{quotes[0]}" if quotes else ""
