"""What the command line does. Results go to standard output, and all else to standard error."""

import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmix
from bayesmix.data.reading.tables import read_table
from bayesmix.data.table.labels import restore_labels
from bayesmix.errors import InputError
from bayesmix.export import csv_text, terminal_text
from bayesmix.files import replacing, writable_path
from bayesmix.model_files.schema import KINDS, ModelFile, read_model_file
from bayesmix.model_files.source import DataSource
from bayesmix.posterior.display import describe_text, format_summary

Options = Mapping[str, Any]

SUMMARY, FIT, REPORT = "summary.csv", "fit.nc", "report.html"


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show warnings without source lines, and end with status 2 on bad input."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _tell(f"Warning: {message}")
        try:
            yield
        except InputError as error:
            _tell(f"Error: {error}")
            raise SystemExit(2) from None
        except BrokenPipeError:
            raise  # Typer ends quietly, as `bayesmix predict ... | head` needs.
        except OSError as error:
            _tell(f"Error: {error}")
            raise SystemExit(1) from None


def parse_priors(settings: Sequence[str]) -> dict[str, str]:
    priors = {}
    for setting in settings:
        key, prior = _split_prior(setting)
        if key in priors:
            raise InputError(f"--prior is given twice for {key!r}.")
        priors[key] = prior
    return priors


def _split_prior(setting: str) -> tuple[str, str]:
    """Cut at the first = outside brackets, since labels and priors may hold one inside."""
    depth = 0
    for position, character in enumerate(setting):
        depth += (character in "([") - (character in ")]")
        if character == "=" and depth <= 0:
            return setting[:position].strip(), setting[position + 1 :].strip()
    raise InputError(f'--prior takes KEY=PRIOR, such as "sd=HalfNormal(2)", not {setting!r}.')


def fit_table(
    data: Path, reading: Options, arguments: Options, options: Options, out: Path, progress: bool
) -> None:
    file = ModelFile(KINDS["glmm"], arguments, DataSource(data, reading, levels={}), {})
    _fit_and_write(file, options, out, progress)


def run_model_file(path: Path, options: Options, out: Path, progress: bool) -> None:
    _fit_and_write(read_model_file(path), options, out, progress)


def _fit_and_write(file: ModelFile, options: Options, out: Path, progress: bool) -> None:
    model = getattr(bayesmix, file.kind.class_name)(data=file.data.load(), **file.arguments)
    inputs = [file.data.location] if isinstance(file.data.location, Path) else []
    paths = {name: _destination(out / name, inputs) for name in (SUMMARY, FIT, REPORT)}
    if "checkpoint" in options and options["checkpoint"].resolve() in (
        paths[name].resolve() for name in (SUMMARY, REPORT)
    ):
        raise InputError("The results would replace that --checkpoint. Choose another name.")
    if progress:
        heading = [file.title, file.source and f"Data: {file.source}"]
        _tell("\n".join([*filter(None, heading), describe_text(model.describe()), ""]))

    fit = model.fit(**{**file.fit_options, **options}, progress=progress)
    fit.save(paths[FIT])
    # Should the report fail, an earlier fit's must not pass for this one's.
    paths[REPORT].unlink(missing_ok=True)
    _write_csv(fit.summary().reset_index(), paths[SUMMARY])
    # Not repr(), which leaves out the middle of a long table.
    table = format_summary(fit.summary()).to_string(index_names=False)
    run = f"{fit.sampler}, seed {fit.seed}; 95% equal-tailed intervals"
    sys.stdout.write(terminal_text(f"{table}\n\nSampler: {run}\n"))
    if verdict := getattr(fit, "verdict", None):
        sys.stdout.write(terminal_text(f"\n{verdict}\n"))
    sys.stdout.flush()
    fit.report(paths[REPORT], progress=progress)
    if progress:
        _tell(f"Wrote {', '.join(map(str, paths.values()))}")


def predict_table(
    saved: Path,
    new_data: Path,
    reading: Options,
    options: Options,
    times: Sequence[float],
    out: Path | None,
) -> None:
    saved = _fit_file(saved)
    fit = bayesmix.load(saved)
    destination = out and _destination(out, [saved, new_data])
    new = restore_labels(read_table(new_data, **reading), fit.model.data)
    if (times or "horizon" in options) and not hasattr(fit, "survival"):
        raise InputError("--horizon and --time apply only to a survival model.")
    predictions = fit.predict(new, **{"seed": fit.seed, **options})
    if len(predictions) > len(new):
        # A categorical response has a row for each category.
        new = new.iloc[np.arange(len(predictions)) * len(new) // len(predictions)]
        predictions = predictions.reset_index(-1)
    if options["progress"] and (horizon := predictions.attrs.get("horizon")):
        _tell(f"Mean survival times are restricted to a horizon of {horizon:g}.")
    if times:
        predictions = predictions.assign(**_survival_columns(fit, new, times, options))
    renamed = new.rename(columns={name: f"{name} (data)" for name in predictions.columns})
    table = pd.concat([part.reset_index(drop=True) for part in (renamed, predictions)], axis=1)
    if destination:
        _write_csv(table, destination)
    else:
        text = csv_text(table)
        sys.stdout.write(terminal_text(text) if sys.stdout.isatty() else text)


def _survival_columns(
    fit: Any, new: pd.DataFrame, times: Sequence[float], options: Options
) -> dict[str, Any]:
    shared = {key: options[key] for key in ("prob", "progress")}
    tables = {
        suffix: fit.survival(new, times, statistic=statistic, **shared).to_numpy()
        for statistic, suffix in (("mean", ""), ("lower", " lower"), ("upper", " upper"))
    }
    return {
        f"survival({time:.12g}){suffix}": table[:, column]
        for column, time in enumerate(times)
        for suffix, table in tables.items()
    }


def write_report(saved: Path, out: Path | None, seed: int | None, progress: bool) -> None:
    saved = _fit_file(saved)
    fit = bayesmix.load(saved)
    path = fit.report(
        _destination(out or saved.with_name(REPORT), [saved]), seed, progress=progress
    )
    if progress:
        _tell(f"Wrote {path}")


def compile_kernels(kinds: Sequence[str]) -> None:
    from bayesmix import precompiling
    from bayesmix.kernels.caching import cache_folder

    if unknown := [kind for kind in kinds if kind not in precompiling.KINDS]:
        raise InputError(f"There is no kind {unknown[0]!r}. Choose from {', '.join(KINDS)}.")
    if (folder := cache_folder("bayesmix.kernels.cycle")) is None:
        raise InputError("No cache folder is writable. Name one in NUMBA_CACHE_DIR.")
    for kind in kinds or precompiling.KINDS:
        precompiling.precompile(kind)
        _tell(f"{kind} is ready.")
    _tell(f"The compiled code is in {Path(folder).parent}")


def _fit_file(saved: Path) -> Path:
    return saved / FIT if saved.is_dir() else saved


def _destination(path: Path, inputs: Sequence[Path]) -> Path:
    target = writable_path(path)
    if target.exists() and any(given.exists() and target.samefile(given) for given in inputs):
        raise InputError(f"Writing {target} would replace an input. Choose another --out.")
    return target


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(csv_text(table), encoding="utf-8")


def _tell(message: str) -> None:
    sys.stderr.write(terminal_text(message) + "\n")
