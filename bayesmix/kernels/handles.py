"""Pass a named tuple to a kernel by its address.

Numba spreads a tuple into one argument for each number of each array in it, at every call. For a
whole model that is several hundred, which is slow to compile and to run. A `Handle` is one
pointer, and a kernel reads its fields by name as it would the tuple's.
"""

import hashlib
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, from_dtype, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.np.arrayobj import populate_array

_Primitive: Any = extending.models.PrimitiveModel
_WORD = ir.IntType(64)
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}


class _HandleType(types.Type):
    """`fields` holds each one's name, type and first word."""

    def __init__(self, title: str, fields: tuple[tuple[str, Any, int], ...]) -> None:
        self.fields = {name: (kind, at) for name, kind, at in fields}
        super().__init__(f"{title}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:8]}")


_BY_NAME: dict[str, _HandleType] = {}


@cache
def _handle_type(record: Any, kinds: tuple[Any, ...]) -> _HandleType:
    """A kind is a number's class, an array's code and rank, or the name of a handle's type."""
    fields, at = list[tuple[str, Any, int]](), 0
    for name, kind in zip(record._fields, kinds, strict=True):
        if isinstance(kind, tuple):
            fields.append((name, types.Array(from_dtype(np.dtype(kind[0])), kind[1], "C"), at))
            at += 1 + kind[1]
        else:
            fields.append((name, _BY_NAME[kind] if isinstance(kind, str) else _SCALARS[kind], at))
            at += 1
    made = _HandleType(record.__name__, tuple(fields))
    return _BY_NAME.setdefault(made.name, made)


class Handle:
    """A table of a tuple's numbers and of its arrays' addresses. It keeps the arrays alive.

    A kernel may write to the arrays. Fields that are tuples or handles become handles.
    """

    def __init__(self, record: tuple[Any, ...]) -> None:
        words: list[int] = []
        kinds: list[Any] = []
        self._kept: list[Any] = [record]
        for value in record:
            if isinstance(value, np.ndarray):
                assert value.flags.c_contiguous
                words += [value.ctypes.data, *value.shape]
                kinds.append((value.dtype.char, value.ndim))
            elif isinstance(value, tuple | Handle):
                self._kept.append(own := value if isinstance(value, Handle) else Handle(value))
                words.append(own.address)
                kinds.append(own._numba_type_.name)
            else:
                floating = isinstance(value, float)
                words.append(int(np.float64(value).view(np.int64) if floating else value))
                kinds.append(float if floating else bool if isinstance(value, bool) else int)
        self._table = np.array(words, np.int64)
        self.address: int = self._table.ctypes.data
        self._numba_type_: Any = _handle_type(type(record), tuple(kinds))

    def __reduce__(self) -> Any:
        raise TypeError("A handle's addresses mean nothing in a copy.")


@extending.register_model(_HandleType)
class _Model(_Primitive):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _HandleType) -> None:
        super().__init__(manager, kind, _WORD)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _HandleType

    def generic_resolve(self, kind: Any, name: Any) -> Any:  # type: ignore[override]
        return kind.fields[name][0] if name in kind.fields else None


def _unbox(kind: _HandleType, handle: Any, context: Any) -> Any:
    address = context.pyapi.object_getattr_string(handle, "address")
    native = context.unbox(types.int64, address)
    context.pyapi.decref(address)
    return native


def _field(context: Any, builder: Any, kind: _HandleType, address: Any, name: str) -> Any:
    own, at = kind.fields[name]
    table = builder.inttoptr(address, _WORD.as_pointer())

    def word(position: int) -> Any:
        value = builder.load(builder.gep(table, [_WORD(at + position)]))
        # No store can change the table, so loops need not read it again.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(own, types.Array):
        if own == types.float64:
            return builder.bitcast(word(0), ir.DoubleType())
        return builder.trunc(word(0), ir.IntType(1)) if own == types.boolean else word(0)
    array = context.make_array(own)(context, builder)
    shape, strides = (
        [word(1 + j) for j in range(own.ndim)],
        [_WORD(getattr(own.dtype, "bitwidth", 8) // 8)],
    )
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word(0), array.data.type)
    populate_array(array, data, shape, strides, strides[-1], None)
    return array._getvalue()


def _handle_at(_: Any, like: Any, address: Any) -> Any:
    """The handle at an address, which must be of the same type as another."""
    return like(like, types.int64), lambda context, builder, signature, arguments: arguments[1]


extending.unbox(_HandleType)(_unbox)
extending.lower_getattr_generic(_HandleType)(_field)
handle_at: Any = extending.intrinsic(_handle_at)
