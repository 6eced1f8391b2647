"""A system's graphs as the solver's instructions. Nothing is compiled to machine code."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt

from bayesmix.data.formula.syntax import column_names
from bayesmix.nlmm.curves import Tensor
from bayesmix.nlmm.dynamics.statements import ROLES
from bayesmix.nlmm.dynamics.system import System
from bayesmix.nlmm.kernels import operations as op
from bayesmix.nlmm.kernels.equations import SHARE, SLOPE, Equations
from bayesmix.nlmm.programs import single_assignments

# How a register depends on the compartments and the time.
_FIXED, _LINEAR, _GENERAL = range(3)
_FLOOR = 1e-10
# A depot only feeds others, so its last traces matter little.
_DEPOT_FLOOR = 1e-4


def make_equations(
    system: System, values: Sequence[Tensor], inputs: Sequence[Tensor], own: Mapping[str, Tensor]
) -> Equations:
    """`own` holds the natural parameters, as graphs of `values` and `inputs`."""
    names, given = system.statements.compartments, system.statements.given
    time, states = pt.dvector(), {name: pt.dvector() for name in names}
    known, n_inputs = {**own, **states, system.time: time}, len(system.expression.inputs)
    graphs = dict(zip(given, system.expression.graphs(known, inputs[:n_inputs]), strict=True))
    outputs = [
        graphs.get((role, name), pt.constant(np.float64(number == SHARE)))
        for number, role in enumerate(ROLES)
        for name in names
    ]
    program = single_assignments(outputs, [*values, *inputs, time, *states.values()])
    first = len(values) + len(inputs) + 1
    kinds = np.full(len(program.initial), _FIXED)
    kinds[first - 1], kinds[first : first + len(names)] = _GENERAL, _LINEAR
    for operation, target, *operands in program.instructions:
        kinds[target] = _kind(operation, *kinds[operands])
    moves = kinds[program.instructions[:, 1]] != _FIXED
    code, results = program.instructions.astype(np.uint64), program.outputs.reshape(len(ROLES), -1)
    observed = [names.index(name) for name in system.observed]
    reads = [set(column_names(given[ROLES[SLOPE], name])) & set(names) for name in names]
    alone = [own <= {name} - set(system.observed) for name, own in zip(names, reads, strict=True)]
    return Equations(
        code[~moves],
        code[moves],
        program.initial,
        results.astype(np.uint64),
        first,
        bool((kinds[results[SLOPE]] <= _LINEAR).all()),
        bool(kinds[results[SLOPE + 1 :]].any()),
        np.where((kinds[results[SLOPE]] == _LINEAR) & alone, _DEPOT_FLOOR, _FLOOR),
        np.array(observed, np.uint64),
    )


def _kind(operation: int, a: int, b: int, c: int) -> int:
    if operation in (op.ADD, op.SUBTRACT):
        return max(a, b)
    if operation == op.MULTIPLY:
        return min(a + b, _GENERAL)
    if (operation == op.DIVIDE and b == _FIXED) or (operation == op.SWITCH and a == _FIXED):
        return max(a, b, c)
    return _GENERAL if max(a, b, c) else _FIXED
