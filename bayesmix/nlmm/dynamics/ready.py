"""The ready curves in the forms that take dosing records: each stands for a small system."""

from dataclasses import replace

from bayesmix.data.formula.parser import parse
from bayesmix.data.formula.syntax import Call, Node, source
from bayesmix.errors import InputError
from bayesmix.nlmm.dynamics.statements import Statement, read_statements, rewritten, substituted

_DEPOT = "d/dt(depot) = -ka * depot; d/dt(central) = ka * depot"
_ONE = " - CL / V * central"
_TWO = """ - (CL + Q) / V1 * central + Q / V2 * peripheral
    d/dt(peripheral) = Q / V1 * central - Q / V2 * peripheral"""
_FORMS = {
    "one_compartment_oral": (("ka", "V", "CL"), _DEPOT + _ONE, "central / V"),
    "one_compartment_iv": (("V", "CL"), "d/dt(central) =" + _ONE, "central / V"),
    "two_compartment_oral": (("ka", "V1", "CL", "V2", "Q"), _DEPOT + _TWO, "central / V1"),
    "two_compartment_iv": (("V1", "CL", "V2", "Q"), "d/dt(central) =" + _TWO, "central / V1"),
}
# Of doses into the first compartment.
_OPTIONS = {"f": "f({})", "lag": "alag({})", "rate": "rate({})", "duration": "dur({})"}


def with_ready_curves(statements: list[Statement], curve: Node) -> tuple[list[Statement], Node]:
    """Put a ready curve's equations before the statement that first calls it.

    Its compartments are numbered first wherever that is, so that doses go there by default.
    """
    result: list[Statement] = []
    calls: dict[Call, Node] = {}

    def change(node: Node) -> Node:
        if not isinstance(node, Call) or node.function not in _FORMS:
            return node
        if calls and node not in calls:
            raise InputError(
                f"The doses cannot go to both {source(next(iter(calls)))} and {source(node)}. "
                "Write the equations out in system=."
            )
        if not calls:
            own, calls[node] = _expanded(node)
            result.extend(replace(each, leads=True) for each in own)
        return calls[node]

    for each in statements:
        value = rewritten(each.value, change)
        result.append(replace(each, value=value))
    return result, rewritten(curve, change)


def _expanded(call: Call) -> tuple[list[Statement], Node]:
    names, text, concentration = _FORMS[call.function]
    values = dict(zip(names, call.arguments, strict=False)) | dict(call.keywords)
    repeated = len(values) < len(call.arguments) + len(call.keywords)
    if repeated or values.keys() - _OPTIONS.keys() != set(names):
        raise InputError(
            f"With doses=, the records give the times and amounts, so write {call.function}"
            f"({', '.join(names)}). It also takes {', '.join(f'{x}=' for x in _OPTIONS)}."
        )
    own = [replace(x, value=substituted(x.value, values, x.left)) for x in read_statements(text)]
    own += [Statement(role, own[0].name, values[x]) for x, role in _OPTIONS.items() if x in values]
    return own, substituted(parse(f"~ {concentration}")[1], values, "the curve")
