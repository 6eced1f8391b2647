"""Where machine code is kept: one folder for each state of a kernel's sources and each processor.

Numba itself watches only the file of the cached function, and not those of its callees.
"""

import hashlib
import os
import re
import sys
import tempfile
from functools import cache
from pathlib import Path

import numba
import platformdirs
from llvmlite import binding

_IMPORT = re.compile(r"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)
_PACKAGE = __name__.partition(".")[0]


@cache
def _file_of(module: str) -> Path | None:
    """Found without importing, since the module may be half-way through its own import."""
    top, *rest = module.split(".")
    loaded = sys.modules.get(top)
    if not rest:
        file = getattr(loaded, "__file__", None)
        return Path(file) if file and Path(file).is_file() else None
    stems = [Path(folder, *rest) for folder in getattr(loaded, "__path__", ())]
    files = [file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py")]
    return next((file for file in files if file.is_file()), None)


@cache
def _imports_of(module: str, file: Path) -> list[str]:
    """The names that a module imports at its top level, any of which may be a module."""
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    found = []
    for origin, names, whole in _IMPORT.findall(file.read_text("utf-8")):
        if dots := len(origin) - len(origin.lstrip(".")):
            origin = f"{package.rsplit('.', dots - 1)[0]}.{origin[dots:]}".rstrip(".")
        found += [whole or origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", names))]
    return found


def source_files(module: str) -> list[Path]:
    """A module's file, and all that it imports at any remove from its package or from ours."""
    packages, files, waiting = {_PACKAGE, module.partition(".")[0]}, {}, [module]
    while waiting:
        name = waiting.pop()
        if name not in files and name.partition(".")[0] in packages and (file := _file_of(name)):
            files[name] = file
            waiting += _imports_of(name, file)
    return [files[name] for name in sorted(files)]


@cache
def _digest(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).digest()


@cache
def _processor() -> str:
    """Machines that share a folder would overwrite each other's numbered files of code."""
    stated = (getattr(numba.config, name) for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX"))
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    host = binding.get_process_triple(), binding.get_host_cpu_name(), features
    return repr((*host, *stated, numba.__version__))


@cache
def cache_folder(module: str) -> str | None:
    """A writable folder for this module's kernels, or None if there is none."""
    if not (files := source_files(module)):
        return None
    key = hashlib.sha256(b"".join([_processor().encode(), *map(_digest, files)])).hexdigest()
    beside = str(Path(__file__).parent / "__pycache__")
    homes = [os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir(), beside]
    for home in filter(None, homes):
        place = Path(home, _PACKAGE, key[:16])
        try:
            place.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=place).close()
        except OSError:
            continue
        return str(place)
    return None
