"""The two streams, and the exit status."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from bayesmix.errors import InputError
from bayesmix.export import csv_text, terminal_text


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show warnings without source lines, and end with status 2 on bad input."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
        try:
            yield
        except InputError as error:
            tell(f"Error: {error}")
            raise SystemExit(2) from None
        except BrokenPipeError:
            raise  # Typer ends quietly, as `bayesmix predict ... | head` needs.
        except OSError as error:
            tell(f"Error: {error}")
            raise SystemExit(1) from None


def tell(message: str) -> None:
    sys.stderr.write(terminal_text(message) + "\n")


def show(result: str) -> None:
    sys.stdout.write(terminal_text(result) + "\n")
    sys.stdout.flush()


def show_csv(table: pd.DataFrame) -> None:
    """Into a pipe or a file it goes as UTF-8, since a code page would alter the labels."""
    text = csv_text(table)
    if sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        show(text.removesuffix("\n"))
    else:
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))
        sys.stdout.buffer.flush()
