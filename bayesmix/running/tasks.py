"""Run independent tasks through joblib, on whichever backend is active, and lose none."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Generic, TypeVar

import joblib
from threadpoolctl import threadpool_limits

from bayesmix.errors import Collected, InputError, collecting_warnings, warn
from bayesmix.running.options import CORE_LIMIT
from bayesmix.running.progress import progress_bar

Result = TypeVar("Result")

_SHOWN = 3
_ATTEMPTS = 2


@dataclass(frozen=True, eq=False)
class Outcomes(Generic[Result]):
    """What became of each of many fits, by name and in the order given."""

    results: dict[Any, Result]
    failures: dict[Any, str]
    """The error of each one that has no result."""
    warnings: dict[Any, list[str]]
    """Of each one that gave any."""

    def __repr__(self) -> str:
        counts = len(self.results), len(self.failures), len(self.warnings)
        return "Outcomes: {:,} results, {:,} failures, {:,} with warnings".format(*counts)


@dataclass(frozen=True)
class _Done:
    number: int
    result: Any = None
    error: Exception | None = None
    warnings: Sequence[tuple[str, type[Warning]]] = ()


def _attempt(number: int, task: Callable[[], Any], shared: bool) -> _Done:
    """In a worker, a task has one core. One BLAS thread also keeps rounding the same anywhere."""
    token = CORE_LIMIT.set(1 if shared else CORE_LIMIT.get())
    collected: Collected
    with collecting_warnings() as collected, threadpool_limits(1):
        try:
            return _Done(number, task(), None, collected)
        except Exception as error:
            # As text, because not every exception can be sent between processes.
            kind = InputError if isinstance(error, InputError) else RuntimeError
            text = str(error) if kind is InputError else f"{type(error).__name__}: {error}"
            return _Done(number, None, kind(text), collected)
        finally:
            CORE_LIMIT.reset(token)


def _dispatch(
    tasks: Mapping[int, Callable[[], Any]], n_jobs: int | None, keep: Callable[[_Done], None]
) -> BaseException | None:
    """Pass on each result as it arrives. Return the error, if the backend itself gives up."""
    shared = joblib.effective_n_jobs(n_jobs) > 1
    # Data go inside the callable: Dask would scatter arguments, and lose them with a worker.
    calls = (joblib.delayed(partial(_attempt, n, task, shared))() for n, task in tasks.items())
    backend = joblib.parallel.get_active_backend()[0]
    mode = "generator_unordered" if getattr(backend, "supports_return_generator", False) else "list"
    try:
        for done in joblib.Parallel(n_jobs, return_as=mode, batch_size=1)(calls):
            keep(done)
    except (Exception, CancelledError) as error:
        return error
    return None


def run_tasks(
    tasks: Mapping[Any, Callable[[], Result]],
    what: str,
    n_jobs: int | None = None,
    progress: bool = True,
    *,
    quiet: bool = False,
) -> Outcomes[Result]:
    """`what` names the tasks, in the plural. Each must draw from a seed of its own.

    Failures, and unless `quiet` the tasks' warnings, are announced once. If all fail, it raises.
    """
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or not n_jobs
    ):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    names, calls = list(tasks), dict(enumerate(tasks.values()))
    finished: dict[int, _Done] = {}
    with progress_bar(what.capitalize(), len(names), progress) as show:

        def keep(done: _Done) -> None:
            finished[done.number] = done
            show(len(finished))

        for _ in range(_ATTEMPTS):
            if pending := {n: call for n, call in calls.items() if n not in finished}:
                _dispatch(pending, n_jobs, keep)
        # Alone, a task that kills its worker takes no other with it.
        for number in sorted(calls.keys() - finished.keys()):
            if (error := _dispatch({number: calls[number]}, n_jobs, keep)) is not None:
                text = " ".join(f"{type(error).__name__}: {error}".split())
                keep(
                    _Done(number, None, RuntimeError(f"Its worker was lost or refused it. {text}"))
                )
    ordered = {name: finished[number] for number, name in enumerate(names)}
    _announce(ordered, what, quiet)
    return Outcomes(
        {name: done.result for name, done in ordered.items() if done.error is None},
        {name: str(done.error) for name, done in ordered.items() if done.error is not None},
        {
            name: [text for text, _ in done.warnings]
            for name, done in ordered.items()
            if done.warnings
        },
    )


def _announce(outcomes: Mapping[Hashable, _Done], what: str, quiet: bool) -> None:
    errors = {name: done.error for name, done in outcomes.items() if done.error is not None}
    if errors:
        name, error = next(iter(errors.items()))
        if len(errors) == len(outcomes):
            raise type(error)(f"All {len(errors):,} {what} failed. The first, {name!r}: {error}")
        warn(
            f"{len(errors):,} of {len(outcomes):,} {what} failed and are left out: "
            f"{_some(list(errors))}. The first: {error}"
        )
    by_kind: dict[type[Warning], dict[Hashable, str]] = {}
    for name, done in outcomes.items():
        for text, kind in () if quiet else done.warnings:
            by_kind.setdefault(kind, {}).setdefault(name, text)
    for kind, texts in by_kind.items():
        first = next(iter(texts.values()))
        warn(
            f"{len(texts):,} of {len(outcomes):,} {what} warned: {_some(list(texts))}. "
            f"The first: {first}",
            kind,
        )


def _some(names: Sequence[Hashable]) -> str:
    return ", ".join(map(repr, names[:_SHOWN])) + ", ..." * (len(names) > _SHOWN)
