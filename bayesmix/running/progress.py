"""A progress bar that appears only when work turns out to be slow."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from time import monotonic

Update = Callable[[int], None]

DELAY_SECONDS = 0.5
REDRAW_SECONDS = 0.1


@contextmanager
def progress_bar(description: str, total: int, enabled: bool = True) -> Iterator[Update]:
    """Yield a function to be called, from one thread, with the amount of work completed.

    The bar opens at the first call made after `DELAY_SECONDS`, on standard error or in the
    notebook. Until then Rich is not even imported.
    """
    next_redraw = monotonic() + DELAY_SECONDS
    redraw: Update | None = None
    latest = 0

    with ExitStack() as cleanup:

        def update(completed: int) -> None:
            nonlocal next_redraw, redraw, latest
            latest = completed
            if not enabled or monotonic() < next_redraw:
                return
            if redraw is None:
                if completed >= total:
                    return
                redraw = cleanup.enter_context(_open_bar(description, total))
            redraw(completed)
            next_redraw = monotonic() + REDRAW_SECONDS

        yield update
        if redraw is not None:
            redraw(latest)


@contextmanager
def _open_bar(description: str, total: int) -> Iterator[Update]:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=console,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = bar.add_task(description, total=total)
    if not console.is_jupyter:
        with bar:
            yield lambda completed: bar.update(task, completed=completed, refresh=True)
        return

    # Rich's live display needs ipywidgets, while a display handle works in any notebook.
    handle = import_module("IPython.display").display(
        bar.make_tasks_table(bar.tasks), display_id=True
    )

    def redraw(completed: int) -> None:
        bar.update(task, completed=completed)
        handle.update(bar.make_tasks_table(bar.tasks))

    yield redraw
