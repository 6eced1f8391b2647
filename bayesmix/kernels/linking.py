"""Compile a kernel that only kernels call no further than its callers need.

Numba optimises every function, with copies of all that it calls, and makes machine code of it.
Kernels nest five deep, so most of that work would be thrown away. This relies on Numba's private
methods, and steps aside if they change.
"""

import operator
from typing import Any, ClassVar

from llvmlite import binding
from numba import types
from numba.core import cgutils, codegen, compiler, imputils

_Library: Any = getattr(codegen, "JITCodeLibrary", object)
_Compiler: Any = compiler.Compiler


class _NoGlobals:
    """The code generator, for a function that has no machine code to hold its environment."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def set_env(self, name: str, environment: Any) -> None:
        """Only functions that make Python objects read it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)


class _LinkedOnly(_Library):  # type: ignore[misc]
    @property
    def codegen(self) -> _NoGlobals:
        return _NoGlobals(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For an entry: this function and all beneath it, each once, and not yet optimised."""
        found = [self]
        for library in found:
            if isinstance(library, _LinkedOnly):
                found += [x for x in dict.fromkeys(library._linking_libraries) if x not in found]
        module = self._final_module.clone()
        # Numba's own functions are linked only if something already calls them, so come last.
        for library in sorted(found[1:], key=lambda each: not isinstance(each, _LinkedOnly)):
            ours = isinstance(library, _LinkedOnly)
            module.link_in(
                library._final_module if ours else library._get_module_for_linking(), True
            )
        for function in module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"
        return module

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Remembering:
    """The typing context, which would try dozens of overloads anew for each `+` and `[]`."""

    _signatures: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        plain = getattr(function, "typing_key", function)
        if keywords or getattr(plain, "__module__", "") not in ("_operator", "builtins", "math"):
            return self._context.resolve_function_type(function, arguments, keywords)
        if (key := (function, *arguments)) not in self._signatures:
            self._signatures[key] = self._context.resolve_function_type(function, arguments, {})
        return self._signatures[key]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


def _slice_vector(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """`vector[start:stop]`, in a fifth of the instructions of Numba's general slice."""
    kind = signature.args[0]
    whole, ends = context.make_array(kind)(context, builder, arguments[0]), arguments[1]
    length = whole.nitems

    def within(position: Any, least: Any) -> Any:
        negative = builder.icmp_signed("<", position, length.type(0))
        position = builder.select(negative, builder.add(position, length), position)
        position = builder.select(builder.icmp_signed(">", position, length), length, position)
        return builder.select(builder.icmp_signed("<", position, least), least, position)

    start = within(builder.extract_value(ends, 0), length.type(0))
    size = builder.sub(within(builder.extract_value(ends, 1), start), start)
    whole.data, whole.nitems = builder.gep(whole.data, [start]), size
    whole.shape = cgutils.pack_array(builder, [size])
    # In a kernel that allocates, the slice must count as a reference.
    return imputils.impl_ret_borrowed(context, builder, kind, whole._getvalue())


class InnerCompiler(_Compiler):  # type: ignore[misc]
    """Numba's usual pipeline, into a library that is only ever linked."""

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        known = all(hasattr(_Library, name) for name in vars(_LinkedOnly) if "__" not in name)
        if not known or library is not None:
            super().__init__(typing, target, library, *rest)
            return
        super().__init__(
            _Remembering(typing), target, _LinkedOnly(target.codegen(), "inner"), *rest
        )
        context = self.state.targetctx
        usual = context.get_function

        def get_function(function: Any, signature: Any, *others: Any, **options: Any) -> Any:
            if getattr(function, "typing_key", function) is operator.getitem:
                array, index = signature.args
                vector = isinstance(array, types.Array) and (array.ndim, array.layout) == (1, "C")
                if vector and index == types.slice2_type:
                    return lambda builder, values, *_: _slice_vector(
                        context, builder, signature, values
                    )
            return usual(function, signature, *others, **options)

        context.get_function = get_function
