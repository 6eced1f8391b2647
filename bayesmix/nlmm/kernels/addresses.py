"""Reach the solver by its address, so that it compiles once, and only if a model has a system."""

from typing import Any

from llvmlite import ir
from numba import extending, types

_WORD = ir.IntType(64)
_NUMBERS = types.CPointer(types.float64)
SOLVER_ARGUMENTS = (types.int64, types.int64, types.int64, _NUMBERS, _NUMBERS)
"""After the task: the first row, the numbers of subjects and copies, the values, the results."""


def _call_solver(
    _: Any, address: Any, task: Any, row: Any, count: Any, copies: Any, values: Any, results: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args[5:], arguments[5:], strict=True)
        arrays = [context.make_array(kind)(context, builder, each).data for kind, each in pairs]
        kind = ir.FunctionType(ir.DoubleType(), [*[_WORD] * 4, *(each.type for each in arrays)])
        return builder.call(
            builder.inttoptr(arguments[0], kind.as_pointer()), [*arguments[1:5], *arrays]
        )

    return types.float64(*[types.int64] * 5, values, results), generate


def _add_to_count(_: Any, counts: Any, position: Any, amount: Any) -> Any:
    """Safely, though chains in other threads do the same."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw(
            "add", builder.gep(data, [arguments[1]]), arguments[2], "monotonic"
        )

    return types.int64(counts, types.int64, types.int64), generate


call_solver: Any = extending.intrinsic(_call_solver)
add_to_count: Any = extending.intrinsic(_add_to_count)
