"""The ways in which patsy, formulaic and R state the contrasts of C(x, ...)."""

from bayesmix.data.formula.syntax import Call, Constant, Node
from bayesmix.errors import InputError

CONTRAST_KEYWORDS = ("contrast", "contrasts", "contr")
# Each spelling of treatment contrasts, with its own arguments in order.
_TREATMENT = {
    "Treatment": ("reference",),
    "contr.treatment": ("n", "base"),
    "treatment": (),
}


def _split(call: Call) -> tuple[Call, Node | None]:
    """A call of C() without its contrast, and that contrast."""
    stated = [value for name, value in call.keywords if name in CONTRAST_KEYWORDS]
    keywords = [pair for pair in call.keywords if pair[0] not in CONTRAST_KEYWORDS]
    arguments = list(call.arguments)
    if len(arguments) > 1 and not _lists_levels(arguments[1]):
        stated.append(arguments.pop(1))
    if len(stated) > 1:
        raise InputError("C() takes one contrast.")
    return Call(call.function, tuple(arguments), tuple(keywords)), next(iter(stated), None)


def without_contrast(call: Call) -> Call:
    """C(x, Treatment('b')) as C(x, reference='b'), and C(x, Sum) as C(x)."""
    if call.bare_function != "C":
        return call
    call, contrast = _split(call)
    if not isinstance(contrast, Call) or (own := _TREATMENT.get(contrast_name(contrast))) is None:
        return call
    given = [*zip(own, contrast.arguments, strict=False), *contrast.keywords]
    if len(contrast.arguments) > len(own) or any(name not in own for name, _ in given):
        raise InputError(f"The arguments of {contrast.function}() are: {', '.join(own)}.")
    return Call(call.function, call.arguments, (*call.keywords, *given))


def other_contrast(node: Node) -> Node | None:
    """The contrast that this expression states, unless it is the usual treatment contrast."""
    contrast = _split(node)[1] if isinstance(node, Call) and node.bare_function == "C" else None
    return None if contrast is None or contrast_name(contrast) in _TREATMENT else contrast


def _lists_levels(node: Node) -> bool:
    if isinstance(node, Call):
        return node.bare_function in ("", "c") and not any(
            isinstance(each, Call) and not each.function for each in node.arguments
        )
    return getattr(node, "operator", "") == ":" or (
        isinstance(node, Constant) and not isinstance(node.value, str)
    )


def contrast_name(node: Node) -> str:
    if isinstance(node, Call):
        return node.bare_function.removeprefix("patsy.")
    return node.value if isinstance(node, Constant) and isinstance(node.value, str) else ""
