"""The few machine operations that Numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _bitcast(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), generate


def _to_bits(_: Any, value: Any) -> Any:
    return _bitcast(types.float64, types.int64)


def _from_bits(_: Any, value: Any) -> Any:
    return _bitcast(types.int64, types.float64)


def _by_reference(_: Any, value: Any) -> Any:
    """A pointer to a copy of a scalar on the stack, as Fortran wants its arguments."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return types.CPointer(types.unliteral(value))(types.unliteral(value)), generate


def _caller(result: Any) -> Any:
    def call(_: Any, address: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            passed = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(
                    values, cgutils.unpack_tuple(builder, arguments[1]), strict=True
                )
            ]
            returned = ir.VoidType() if result is types.none else ir.DoubleType()
            kind = ir.FunctionType(returned, [value.type for value in passed])
            answer = builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), passed)
            return context.get_dummy_value() if result is types.none else answer

        return result(types.int64, values), generate

    return call


to_bits: Any = intrinsic(_to_bits)
from_bits: Any = intrinsic(_from_bits)
by_reference: Any = intrinsic(_by_reference)
# Both take an address and a tuple of arguments. Arrays pass as pointers to their data.
call_function: Any = intrinsic(_caller(types.float64))
call_subroutine: Any = intrinsic(_caller(types.none))
