"""The ways in which patsy, formulaic and R state the contrasts of C(x, ...)."""

from bayesmix.data.formula.syntax import Call, Constant, Node, source
from bayesmix.errors import InputError

CONTRAST_KEYWORDS = ("contrast", "contrasts", "contr")
# Each spelling of treatment contrasts, with its own arguments in order.
_TREATMENT = {
    "Treatment": ("reference",),
    "contr.treatment": ("n", "base"),
    "treatment": (),
}


def without_contrast(call: Call) -> Call:
    """C(x, Treatment('b')) as C(x, reference='b'). Any other call is returned as it is."""
    if call.bare_function != "C":
        return call
    stated = [value for name, value in call.keywords if name in CONTRAST_KEYWORDS]
    keywords = [pair for pair in call.keywords if pair[0] not in CONTRAST_KEYWORDS]
    arguments = list(call.arguments)
    if len(arguments) > 1 and _name(arguments[1]) not in ("", "c"):
        stated.append(arguments.pop(1))
    for contrast in stated:
        if (own := _TREATMENT.get(_name(contrast))) is None:
            raise InputError(
                f"In {source(call)}: only treatment contrasts are available, not "
                f"{source(contrast)}. Choose the reference level with C(x, Treatment('b')), or "
                "the order with C(x, levels=['b', 'a']). For others, compute their columns."
            )
        if isinstance(contrast, Call):
            given = [*zip(own, contrast.arguments, strict=False), *contrast.keywords]
            if len(contrast.arguments) > len(own) or any(name not in own for name, _ in given):
                raise InputError(f"The arguments of {contrast.function}() are: {', '.join(own)}.")
            keywords += given
    return Call(call.function, tuple(arguments), tuple(keywords))


def _name(node: Node) -> str:
    if isinstance(node, Call):
        return node.bare_function.removeprefix("patsy.")
    return node.value if isinstance(node, Constant) and isinstance(node.value, str) else ""
