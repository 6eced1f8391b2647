"""The commands `fit` and `run`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayesmix.commands.console import show, tell
from bayesmix.commands.folder import FIT, REPORT, SUMMARY, Folder
from bayesmix.commands.tables import TABLES
from bayesmix.errors import InputError, warn
from bayesmix.export import csv_text
from bayesmix.model_files.schema import KINDS, ModelFile, read_model_file
from bayesmix.model_files.source import DataSource
from bayesmix.posterior.display import describe_text, format_summary

Options = Mapping[str, Any]

FINDINGS = "model_findings.txt"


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
    model = file.build()
    folder, further = Folder(out, file.inputs()), [FINDINGS, *TABLES, REPORT]
    if "checkpoint" in options and options["checkpoint"].expanduser().resolve() in (
        (folder.path / name).resolve() for name in (SUMMARY, *further)
    ):
        raise InputError("The results would replace that --checkpoint. Choose another name.")
    if progress:
        heading = [file.title, file.source and f"Data: {file.source}"]
        tell("\n".join([*filter(None, heading), describe_text(model.describe()), ""]))

    fit = model.fit(**{**file.fit_options, **options}, progress=progress)
    with folder.writing(FIT) as path:
        fit.save(path)
    folder.clear(further)
    folder.write(SUMMARY, csv_text(fit.summary().reset_index()))
    # Not repr(), which leaves out the middle of a long table.
    table = format_summary(fit.summary()).to_string(index_names=False)
    show(f"{table}\n\nSampler: {fit.sampler}, seed {fit.seed}; 95% equal-tailed intervals")
    if verdict := getattr(fit, "verdict", None):
        show(f"\n{verdict}")
    _write_further(fit, folder, progress)
    with folder.writing(REPORT) as path:
        fit.report(path, progress=progress)
    if progress:
        tell(f"Wrote {', '.join(folder.written)} in {folder.path}")
    folder.close()


def _write_further(fit: Any, folder: Folder, progress: bool) -> None:
    with _if_possible(FINDINGS):
        if findings := "\n".join(fit.findings()):
            show(f"\n{findings}")
            folder.write(FINDINGS, f"{findings}\n")
    for name, tabulate in TABLES.items():
        with _if_possible(name):
            if (table := tabulate(fit, progress)) is not None:
                folder.write(name, csv_text(table))


@contextmanager
def _if_possible(name: str) -> Iterator[None]:
    """A result that this fit cannot give, such as a contrast of three arms, costs no other."""
    try:
        yield
    except InputError as error:
        warn(f"{name} was not written. {error}")
