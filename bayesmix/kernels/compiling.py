"""How kernels are compiled."""

import ctypes
import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from bayesmix.kernels.caching import cache_folder
from bayesmix.kernels.linking import InnerCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}
_COMMON: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Chains in threads share arrays, and would contend for their reference counts.
_INNER: dict[str, Any] = {**_COMMON, "_nrt": False, "no_cpython_wrapper": True}
_INNER["pipeline_class"] = InnerCompiler
_ALLOCATING: dict[str, Any] = {**_INNER, "_nrt": True}
_PROGRESS_SECONDS = 3.0
_located: list["Callback"] = []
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


def allocating(function: Function) -> Function:
    """A kernel that only kernels call, and that may make arrays."""
    return cast(Function, numba.njit(fastmath=_REORDER, **_ALLOCATING)(function))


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


@cache
def address_for(function: Callable[..., float], *kinds: Any) -> int:
    """Of a function that few models need, compiled apart for handles of these types."""
    _located.append(callback := Callback(function, numba.float64(*kinds)))
    return callback.address


def compile_callbacks(*packages: str) -> list[int]:
    """Locate every callback in the loaded modules of some packages."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(packages)]
    found = [x for module in modules for x in vars(module).values() if isinstance(x, Callback)]
    return [callback.address for callback in found]


def _find_callback(module: str, name: str) -> Callback:
    return cast(Callback, getattr(__import__(module, fromlist=[name]), name))


class _Notice(event.Listener):
    """Tells the user why the first fit waits, and how far the work has come."""

    def __init__(self) -> None:
        self._depth, self._done, self._told = 0, 0, 0.0
        self._collecting = False

    def on_start(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__ or ""
        if not module.startswith("bayesmix."):
            return
        if not self._told:
            kept = cache_folder(module) is not None
            when = "once" if kept else "in every process: no cache folder is writable"
            sys.stderr.write(f"bayesmix is compiling its kernels. This happens {when}.\n")
        if not self._depth:
            # Compiling makes millions of objects, which the collector would visit again and again.
            self._collecting, self._told = gc.isenabled(), time.monotonic()
            gc.disable()
        self._depth += 1

    def on_end(self, event: Any) -> None:
        if not (event.data["dispatcher"].py_func.__module__ or "").startswith("bayesmix."):
            return
        self._depth, self._done, now = self._depth - 1, self._done + 1, time.monotonic()
        if not self._depth and self._collecting:
            gc.enable()
        if now - self._told > _PROGRESS_SECONDS:
            self._told = now
            sys.stderr.write(f"  {self._done} functions compiled so far\n")


event.register("numba:compile", _Notice())
