"""The left side of a formula: the response, and what follows it after a |."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bayesmix.data.formula.syntax import Binary, Call, Constant, Node, Sum, source
from bayesmix.data.table.frames import suggestion
from bayesmix.errors import InputError

# Each addition's arguments in order, as brms names them, and the role of each.
_ADDITIONS = {
    "trials": {"x": "trials"},
    "weights": {"x": "weights", "scale": "scaled"},
    "se": {"x": "se", "sigma": "with_sigma"},
    "rate": {"denom": "rate"},
    "cens": {"x": "cens", "y2": "upper"},
    "trunc": {"lb": "lb", "ub": "ub"},
}
_SWITCHES = ("scaled", "with_sigma")
_SURV_ARGUMENTS = ("time", "time2", "event")
_SURV_TYPES = {"right": (1, 2), "left": (2,), "counting": (3,), "interval": (3,), "interval2": (2,)}


@dataclass(frozen=True)
class LeftSide:
    response: Node | None = None
    function: str | None = None
    """"cbind" or "Surv" where the response is such a call."""
    parts: tuple[Node, ...] = ()
    """Its arguments, or else the response itself."""
    censoring: str = "right"
    """How Surv() codes it: "right", "left", "interval" or "interval2"."""
    additions: Mapping[str, Node] = field(default_factory=dict)
    """By role: trials, weights, se, rate, cens, upper, lb and ub."""
    switches: frozenset[str] = frozenset()
    """Those of "scaled" and "with_sigma" that are on."""

    @property
    def open_ends(self) -> list[Node]:
        """The ends of intervals. A missing value there means that the interval has no end."""
        ends = {"interval": self.parts[1:2], "interval2": self.parts}.get(self.censoring, ())
        return [*ends, *(node for role, node in self.additions.items() if role == "upper")]

    @property
    def unbounded(self) -> list[Node]:
        """The expressions that may be infinite."""
        return [*self.open_ends, *(x for role, x in self.additions.items() if role in ("lb", "ub"))]


def read_left_side(left: Node | None) -> LeftSide:
    if left is None:
        return LeftSide()
    roles: dict[str, Node] = {}
    if isinstance(left, Binary) and left.operator == "|":
        roles, left = _read_additions(left.right), left.left
    switches = frozenset(x for x in _SWITCHES if x in roles and _is_on(roles.pop(x)))
    if not (isinstance(left, Call) and left.bare_function in ("cbind", "Surv")):
        return LeftSide(left, None, (left,), additions=roles, switches=switches)
    parts, censoring = [*left.arguments, *(value for _, value in left.keywords)], "right"
    if left.bare_function == "Surv":
        parts, censoring = _read_surv(left)
    if not parts:
        raise InputError(f"The response {source(left)} names no column.")
    return LeftSide(left, left.bare_function, tuple(parts), censoring, roles, switches)


def _is_on(node: Node) -> bool:
    if not (isinstance(node, Constant) and isinstance(node.value, bool)):
        raise InputError(f"After the |, {source(node)} stands where TRUE or FALSE belongs.")
    return node.value


def _read_additions(node: Node) -> dict[str, Node]:
    roles: dict[str, Node] = {}
    for sign, call in node.parts if isinstance(node, Sum) else [("+", node)]:
        name = call.bare_function.removeprefix("resp_") if isinstance(call, Call) else ""
        if sign != "+" or not isinstance(call, Call) or name not in _ADDITIONS:
            raise InputError(
                f"Before the ~, a | is followed by {'(), '.join(_ADDITIONS)}(), joined by +, and "
                f"not by {source(call)}.{suggestion(name, _ADDITIONS) if name else ''} A group "
                "term goes after the ~, in parentheses."
            )
        own = _ADDITIONS[name]
        named = [("y2" if key == "upper" else key, value) for key, value in call.keywords]
        unnamed = [key for key in own if key not in dict(named)]
        given = [*zip(unnamed, call.arguments, strict=False), *named]
        required = {next(iter(own))} - {"lb"}
        keys = {key for key, _ in given}
        if len(keys) < max(1, len(call.arguments) + len(named)) or not required <= keys <= set(own):
            raise InputError(f"In {source(call)}: the arguments of {name}() are {', '.join(own)}.")
        if roles.keys() & set(own.values()):
            raise InputError(f"{name}() is given twice before the ~.")
        roles |= {own[key]: value for key, value in given}
    return roles


def _read_surv(call: Call) -> tuple[list[Node], str]:
    keywords = [pair for pair in call.keywords if pair[0] != "type"]
    if unknown := [name for name, _ in keywords if name not in _SURV_ARGUMENTS]:
        raise InputError(f"Surv() has no argument {unknown[0]!r}. Write Surv(time, event).")
    keywords.sort(key=lambda keyword: _SURV_ARGUMENTS.index(keyword[0]))
    parts = [*call.arguments, *(value for _, value in keywords)]
    if keywords and keywords[0][0] == "time":
        parts.insert(0, parts.pop(len(call.arguments)))
    stated = dict(call.keywords).get("type")
    return parts, "right" if stated is None else _censoring(call, stated, parts)


def _censoring(call: Call, stated: Node, parts: Sequence[Node]) -> str:
    name = str(stated.value) if isinstance(stated, Constant) else ""
    if name not in _SURV_TYPES:
        raise InputError(
            f"In {source(call)}: type must be one of {', '.join(map(repr, _SURV_TYPES))}. For "
            "competing risks, fit each cause, and join the fits with cumulative_incidence()."
        )
    if len(parts) not in _SURV_TYPES[name]:
        raise InputError(f"In {source(call)}: that type takes {_SURV_TYPES[name][-1]} columns.")
    return "right" if name == "counting" else name
