"""The command `compile`."""

from collections.abc import Sequence
from pathlib import Path

from bayesmix import precompiling
from bayesmix.commands.console import tell
from bayesmix.errors import InputError
from bayesmix.kernels.caching import cache_folder


def compile_kernels(kinds: Sequence[str]) -> None:
    if unknown := [kind for kind in kinds if kind not in precompiling.KINDS]:
        raise InputError(
            f"There is no kind {unknown[0]!r}. Choose from {', '.join(precompiling.KINDS)}."
        )
    if (folder := cache_folder("bayesmix.kernels.cycle")) is None:
        raise InputError("No cache folder is writable. Name one in NUMBA_CACHE_DIR.")
    for kind in kinds or precompiling.KINDS:
        precompiling.precompile(kind)
        tell(f"{kind} is ready.")
    tell(f"The compiled code is in {Path(folder).parent}")
