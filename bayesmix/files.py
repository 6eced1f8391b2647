"""Writing a file so that a failure leaves the old one whole."""

import io
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from bayesmix.errors import InputError

# A virus scanner or an indexer holds a new file for a moment.
_PAUSES = (0.05, 0.2, 0.75)


class FileInUseError(PermissionError):
    """Windows will not replace a file that a program, such as a spreadsheet, has open."""


def writable_path(path: str | os.PathLike[str]) -> Path:
    """Check a destination before any work is spent on it, and make its folder."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write to {target}: it is a folder or a device. Give a file name.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {target.parent}: {error.strerror}.") from error
    if not os.access(target.resolve().parent, os.W_OK):
        raise InputError(f"Cannot write to {target}: its folder is read-only.")
    return target


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place once written in full."""
    target = path.resolve()
    temporary = target.with_name(f".bayesmix-{secrets.token_hex(6)}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        _put_in_place(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _put_in_place(temporary: Path, target: Path) -> None:
    for pause in (*_PAUSES, 0):
        try:
            temporary.replace(target)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    names = (target.with_stem(f"{target.stem} ({number})") for number in count(2))
    spare = temporary.rename(next(name for name in names if not name.exists()))
    raise FileInUseError(
        f"Cannot replace {target}: it is open in another program, or protected. "
        f"The new version is {spare.name}, beside it."
    )


def write_text(path: Path, text: str) -> None:
    """The same bytes on every system."""
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", "backslashreplace"))


class PatientFile(io.RawIOBase):
    """A new file that reports a failure to write only when it is closed.

    HDF5 crashes the interpreter when a write fails, which on a full disk would lose the very
    fit being saved. After a failure, this file carries on in memory so that HDF5 can finish.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: io.FileIO | io.BytesIO = io.FileIO(path, "x+")
        self._failure: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer) or 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def write(self, buffer: Any) -> int:
        content, written = memoryview(buffer).cast("B"), 0
        while written < len(content):
            try:
                written += self._file.write(content[written:])
            except OSError as error:
                self._move_to_memory(error)
        return written

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._move_to_memory(error)
            return self._file.truncate(size)

    def close(self) -> None:
        super().close()
        self._file.close()
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    def _move_to_memory(self, failure: OSError) -> None:
        position = self._file.tell()
        self._file.close()
        self._file, self._failure = io.BytesIO(self._path.read_bytes()), failure
        self._file.seek(position)
