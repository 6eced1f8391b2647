"""The commands that start from a saved fit: `predict`, `check` and `report`."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmix
from bayesmix.commands.console import show, show_csv, tell
from bayesmix.commands.folder import FIT, REPORT, destination
from bayesmix.commands.tables import beside, survival_bands
from bayesmix.data.reading.tables import read_with_labels
from bayesmix.data.table.columns import column_kind
from bayesmix.data.table.frames import spelt_as
from bayesmix.data.table.labels import restore_labels
from bayesmix.errors import InputError
from bayesmix.export import csv_text
from bayesmix.files import write_text

Options = Mapping[str, Any]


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
    target = out and destination(out, [saved, new_data])
    new = _read_like(fit.model.data, new_data, reading)
    if (times or "horizon" in options) and not hasattr(fit, "survival"):
        raise InputError("--horizon and --time apply only to a survival model.")
    predictions = fit.predict(new, **{"seed": fit.seed, **options})
    if len(predictions) > len(new):
        # A categorical response has a row for each category.
        new = new.iloc[np.arange(len(predictions)) * len(new) // len(predictions)]
        predictions = predictions.reset_index(-1)
    elif len(predictions) < len(new):
        # Of dosing records, only the observations are predicted.
        new = new.loc[predictions.index]
    if options["progress"] and (horizon := predictions.attrs.get("horizon")):
        tell(f"Mean survival times are restricted to a horizon of {horizon:g}.")
    if times:
        predictions = predictions.assign(**_survival_columns(fit, new, times, options))
    if target:
        write_text(target, csv_text(beside(new, predictions)))
    else:
        show_csv(beside(new, predictions))


def _read_like(fitted: pd.DataFrame, path: Path, reading: Options) -> pd.DataFrame:
    """A further file, with the fitted table's names and labels."""
    labels = [str(name) for name, own in fitted.items() if column_kind(own) in ("text", "category")]
    table = spelt_as(read_with_labels(path, reading, labels), list(fitted.columns))
    return restore_labels(table, fitted)


def _survival_columns(
    fit: Any, new: pd.DataFrame, times: Sequence[float], options: Options
) -> dict[str, Any]:
    shared = {key: value for key, value in options.items() if key != "horizon"}
    bands = survival_bands(fit, new, times, **shared)
    return {
        f"survival({time:.12g}){suffix}": band.to_numpy()[:, column]
        for column, time in enumerate(times)
        for suffix, band in zip(("", " lower", " upper"), bands, strict=True)
    }


def check_fit(
    saved: Path, data: Path | None, reading: Options, options: Options, out: Path | None
) -> None:
    if reading and data is None:
        raise InputError("The options for reading a file apply only with --data.")
    saved = _fit_file(saved)
    fit = bayesmix.load(saved)
    target = out and destination(out, [saved, data] if data else [saved])
    table = fit.check(data and _read_like(fit.model.data, data, reading), **options)
    flagged = table[table["flagged"]].to_dict("records")
    count = f"{len(flagged) or 'None'} of {len(table):,} checks found a misfit."
    family = fit.model.specification().get("family")
    show("\n\n".join([count, *(_misfit_text(row, family) for row in flagged)]))
    if target:
        write_text(target, csv_text(table.assign(arguments=table["arguments"].map(_as_json))))
        if options["progress"]:
            tell(f"Wrote {target}")


def _as_json(arguments: Mapping[str, Any]) -> str:
    return json.dumps(arguments, ensure_ascii=False, default=str) if arguments else ""


def _misfit_text(row: Mapping[Any, Any], family: str | None) -> str:
    lines = [f"{row['finding']} ({row['check']}, p = {row['p']:.2g})"]
    if row["repair"]:
        lines += [f"Repair: {row['repair']}"]
        stated = {"family": "" if row["family"] == family else row["family"], **row["arguments"]}
        lines += [f"With {name} = {value!r}" for name, value in stated.items() if value != ""]
    if pd.notna(row.get("elpd_gain")):
        gain = f"{row['elpd_gain']:.1f}, with a standard error of {row['gain_se']:.1f}"
        lines += [f"Gain in leave-one-out score: {gain}"]
    if pd.notna(row.get("shift")):
        lines += [f"Largest shift: {row['shifted']}, by {row['shift']:.1f} posterior SDs"]
    return "\n  ".join(lines)


def write_report(saved: Path, out: Path | None, seed: int | None, progress: bool) -> None:
    saved = _fit_file(saved)
    fit = bayesmix.load(saved)
    path = fit.report(destination(out or saved.with_name(REPORT), [saved]), seed, progress=progress)
    if progress:
        tell(f"Wrote {path}")


def _fit_file(saved: Path) -> Path:
    saved = saved.expanduser()
    return saved / FIT if saved.is_dir() else saved
