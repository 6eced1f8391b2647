"""The files that a command writes, none of which may replace one that it reads."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bayesmix.errors import InputError, warn
from bayesmix.files import FileInUseError, writable_path, write_text

SUMMARY, FIT, REPORT = "summary.csv", "fit.nc", "report.html"


def destination(path: Path, inputs: Sequence[Path]) -> Path:
    target = writable_path(path)
    if _is_among(target, inputs):
        raise InputError(f"Writing {target} would replace an input. Choose another --out.")
    return target


def _is_among(path: Path, others: Sequence[Path]) -> bool:
    return path.exists() and any(
        x.exists() and path.samefile(x) for x in map(Path.expanduser, others)
    )


class Folder:
    """One fit's results. A file that another program holds open does not stop the others."""

    def __init__(self, path: Path, inputs: Sequence[Path]) -> None:
        self.path, self._inputs = path.expanduser(), inputs
        for name in (SUMMARY, FIT, REPORT):
            destination(self.path / name, self._inputs)
        # Only beside an earlier summary is a file of one of our names known to be a result.
        self._was_used = all((self.path / name).exists() for name in (SUMMARY, FIT))
        self.written: list[str] = []
        self._failures: list[str] = []

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        try:
            yield self.path / name
            self.written.append(name)
        except FileInUseError as error:
            self._failures.append(str(error))

    def write(self, name: str, text: str) -> None:
        with self.writing(name) as path:
            write_text(destination(path, self._inputs), text)

    def clear(self, names: Sequence[str]) -> None:
        """An earlier fit's results must not pass for this one's."""
        for path in (self.path / name for name in names if self._was_used):
            if path.is_file() and not _is_among(path, self._inputs):
                try:
                    path.unlink()
                except PermissionError:
                    warn(f"{path} is from an earlier fit, and could not be removed.")

    def close(self) -> None:
        if self._failures:
            raise FileInUseError(" ".join(self._failures))
