"""How kernels are compiled."""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from bayesmix.kernels.caching import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}
_COMMON: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Chains in threads share arrays, and would contend for their reference counts.
_INNER: dict[str, Any] = {**_COMMON, "_nrt": False, "no_cpython_wrapper": True}
_cache_lock = threading.Lock()


@contextmanager
def _caching(function: Callable[..., Any]) -> Iterator[bool]:
    """Point Numba at our folder while a function is declared; say if there is one."""
    folder = cache_folder(function.__module__)
    settings = cast(Any, numba.config)
    with _cache_lock:
        theirs, settings.CACHE_DIR = settings.CACHE_DIR, folder
        try:
            yield folder is not None
        finally:
            settings.CACHE_DIR = theirs


def entry(function: Function) -> Function:
    """A kernel that Python calls: cached on disk, and run without the GIL."""
    with _caching(function) as cached:
        compiler = numba.njit(cache=cached, nogil=True, fastmath=_REORDER, **_COMMON)
        return cast(Function, compiler(function))


def inner(function: Function) -> Function:
    """A kernel that only kernels call. It cannot allocate, nor return an array to an entry."""
    return cast(Function, numba.njit(fastmath=_REORDER, **_INNER)(function))


def elementwise(function: Function) -> Function:
    """A scalar function, inlined so that loops vectorise, and evaluated as written."""
    compiler = numba.njit(fastmath={"contract"}, forceinline=True, **_INNER)
    return cast(Function, compiler(function))


def inlined(function: Function) -> Function:
    """A loop that is inlined, so that its constant arguments fold away."""
    return cast(Function, numba.njit(fastmath=_REORDER, forceinline=True, **_INNER)(function))


class Callback:
    """A C function that kernels call by address, so one sampler serves every family."""

    def __init__(self, function: Callable[..., float], signature: Any) -> None:
        self._function = function
        self._signature = signature

    @cached_property
    def _compiled(self) -> Any:
        with _caching(self._function) as cached:
            compiler = numba.cfunc(
                self._signature, cache=cached, fastmath=_REORDER, error_model="numpy"
            )
            return compiler(self._function)

    @property
    def address(self) -> int:
        """Compile or load the function, and locate it in this process."""
        return int(self._compiled.address)

    def __call__(self, *arguments: Any) -> float:
        """Call the function from Python, on numbers and contiguous arrays of doubles."""
        pointer = ctypes.POINTER(ctypes.c_double)
        passed = [a if isinstance(a, int) else a.ctypes.data_as(pointer) for a in arguments]
        return float(self._compiled.ctypes(*passed))

    def machine_code(self) -> str:
        """The assembly generated for this processor."""
        compiler = numba.cfunc(self._signature, fastmath=_REORDER, error_model="numpy")
        return str(cast(Any, compiler(self._function))._library.get_asm_str())

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_callback, (self._function.__module__, self._function.__name__)


def _find_callback(module: str, name: str) -> Callback:
    return cast(Callback, getattr(__import__(module, fromlist=[name]), name))


class _Notice(event.Listener):
    """Tells the user why the first fit waits."""

    given = False

    def on_start(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__ or ""
        if not _Notice.given and module.startswith("bayesmix."):
            _Notice.given = True
            kept = cache_folder(module) is not None
            when = "once" if kept else "in every process: no cache folder is writable"
            sys.stderr.write(f"bayesmix is compiling its kernels. This happens {when}.\n")

    def on_end(self, event: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _Notice())
