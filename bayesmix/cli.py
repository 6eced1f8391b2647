"""The command line's options. The work, and its slow imports, are in `commands`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from bayesmix._version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    # Rich would read a label such as trt[T.drug] as markup.
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

SavedFit = Annotated[Path, Argument(metavar="FIT", help="A fit.nc, or the folder that holds it.")]
Folder = Annotated[Path, Option(help="Folder for the fit, its tables and its report.")]
Seed = Annotated[int | None, Option(min=0, help="Makes the result repeatable.")]
Draws = Annotated[
    int | None,
    Option(min=1, help="Draws kept from each chain. By default 1000, spaced until converged."),
]
Tune = Annotated[int | None, Option(min=0, help="Warm-up iterations of each chain.")]
Chains = Annotated[int | None, Option(min=1, help="Number of chains (4).")]
Cores = Annotated[int | None, Option(min=1, help="Chains run at once.")]
Sampler = Annotated[str | None, Option(help="auto, or nuts to force NUTS.")]
Thin = Annotated[int | None, Option(min=1, help="Store group effects at every n-th draw.")]
Checkpoint = Annotated[
    Path | None, Option(help="Save the draws so far to this file, and go on from it if it exists.")
]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Encoding = Annotated[str | None, Option(help="Of the data file, such as cp1252.")]
Separator = Annotated[str | None, Option(help="Between the data file's columns.")]
Decimal = Annotated[str | None, Option(help="The data file's decimal mark.")]
HeaderRow = Annotated[int | None, Option(min=1, help="The line with the column names.")]
MissingValues = Annotated[
    list[str] | None,
    Option("--missing-value", help="A cell that means missing, in place of the usual ones."),
]
Text = Annotated[list[str] | None, Option(help="A column to keep as text. May be repeated.")]
DateOrder = Annotated[str | None, Option(help="dmy, mdy or ymd, for dates such as 03/04/2020.")]
Sheet = Annotated[str | None, Option(help="Sheet of a workbook.")]

_DEFAULT_FOLDER = Path("output")
_READING = (
    "encoding",
    "separator",
    "decimal",
    "sheet",
    "header_row",
    "missing_values",
    "text",
    "date_order",
)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bayesmix {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian mixed models: a table and an lme4 formula in, a posterior and a report out."""


@app.command()
def fit(
    data: Annotated[Path, Argument(metavar="DATA", help="A data file, such as a CSV.")],
    formula: Annotated[str, Argument(metavar="FORMULA", help='Such as "y ~ x + (1 | group)".')],
    family: Annotated[
        str, Option(help="Such as binomial, zero_inflated_poisson, beta, cumulative or cox.")
    ] = "gaussian",
    link: Annotated[str | None, Option(help="The family's usual link by default.")] = None,
    prior: Annotated[
        list[str] | None,
        Option(metavar="KEY=PRIOR", help='Such as "sd=HalfNormal(2)". May be repeated.'),
    ] = None,
    missing: Annotated[str | None, Option(help="drop leaves out incomplete rows.")] = None,
    event: Annotated[str | None, Option(help="The binary response's label to model.")] = None,
    category: Annotated[
        list[str] | None, Option(help="An ordinal response's label. Repeat it, lowest first.")
    ] = None,
    out: Folder = _DEFAULT_FOLDER,
    seed: Seed = None,
    draws: Draws = None,
    tune: Tune = None,
    chains: Chains = None,
    cores: Cores = None,
    sampler: Sampler = None,
    thin_effects: Thin = None,
    checkpoint: Checkpoint = None,
    encoding: Encoding = None,
    separator: Separator = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header_row: HeaderRow = None,
    missing_values: MissingValues = None,
    text: Text = None,
    date_order: DateOrder = None,
    quiet: Quiet = False,
) -> None:
    """Fit a mixed model to a data file."""
    from bayesmix.commands import console, fitting

    reading = _reading(
        encoding, separator, decimal, sheet, header_row, missing_values, text, date_order
    )
    arguments = _given(formula=formula, family=family, link=link, missing=missing, event=event)
    options = _given(seed=seed, draws=draws, tune=tune, chains=chains, cores=cores)
    options |= _given(sampler=sampler, thin_effects=thin_effects, checkpoint=checkpoint)
    with console.plain_messages():
        arguments |= _given(priors=fitting.parse_priors(prior or []), categories=category or None)
        fitting.fit_table(data, reading, arguments, options, out, progress=not quiet)


@app.command()
def run(
    model_file: Annotated[Path, Argument(metavar="MODEL_FILE", help="A TOML model file.")],
    out: Folder = _DEFAULT_FOLDER,
    seed: Seed = None,
    draws: Draws = None,
    tune: Tune = None,
    chains: Chains = None,
    cores: Cores = None,
    sampler: Sampler = None,
    thin_effects: Thin = None,
    checkpoint: Checkpoint = None,
    quiet: Quiet = False,
) -> None:
    """Fit the model in a model file. Options override its [fit] table."""
    from bayesmix.commands import console, fitting

    options = _given(seed=seed, draws=draws, tune=tune, chains=chains, cores=cores)
    options |= _given(sampler=sampler, thin_effects=thin_effects, checkpoint=checkpoint)
    with console.plain_messages():
        fitting.run_model_file(model_file, options, out, progress=not quiet)


@app.command()
def predict(
    saved: SavedFit,
    new_data: Annotated[Path, Argument(metavar="NEW_DATA", help="The rows to predict.")],
    out: Annotated[Path | None, Option(help="A CSV file; standard output by default.")] = None,
    effects: Annotated[
        str, Option(help="Group effects: include, zero (a typical group) or average (over groups).")
    ] = "include",
    prob: Annotated[float, Option(help="Mass of the interval.")] = 0.95,
    horizon: Annotated[
        float | None, Option(help="Restricts mean survival time; the longest follow-up by default.")
    ] = None,
    times: Annotated[
        list[float] | None,
        Option("--time", help="Adds the chance of surviving beyond this time. May be repeated."),
    ] = None,
    seed: Seed = None,
    encoding: Encoding = None,
    separator: Separator = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header_row: HeaderRow = None,
    missing_values: MissingValues = None,
    text: Text = None,
    date_order: DateOrder = None,
    quiet: Quiet = False,
) -> None:
    """Predict the expected response in new rows, as CSV."""
    from bayesmix.commands import console, from_saved

    reading = _reading(
        encoding, separator, decimal, sheet, header_row, missing_values, text, date_order
    )
    options = _given(effects=effects, prob=prob, horizon=horizon, seed=seed, progress=not quiet)
    with console.plain_messages():
        from_saved.predict_table(saved, new_data, reading, options, times or [], out)


@app.command()
def check(
    saved: SavedFit,
    data: Annotated[
        Path | None, Option(help="The fitted table, whose further columns are then tried too.")
    ] = None,
    refit: Annotated[bool, Option("--refit", help="Fit each repair, and show its gain.")] = False,
    out: Annotated[Path | None, Option(help="A CSV file for every check, flagged or not.")] = None,
    seed: Seed = None,
    encoding: Encoding = None,
    separator: Separator = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header_row: HeaderRow = None,
    missing_values: MissingValues = None,
    text: Text = None,
    date_order: DateOrder = None,
    quiet: Quiet = False,
) -> None:
    """Look for misfits in a saved fit, and say how to mend each."""
    from bayesmix.commands import console, from_saved

    reading = _reading(
        encoding, separator, decimal, sheet, header_row, missing_values, text, date_order
    )
    options = _given(refit=refit, seed=seed, progress=not quiet)
    with console.plain_messages():
        from_saved.check_fit(saved, data, reading, options, out)


@app.command()
def report(
    saved: SavedFit,
    out: Annotated[Path | None, Option(help="report.html beside the fit by default.")] = None,
    seed: Seed = None,
    quiet: Quiet = False,
) -> None:
    """Write the HTML report of a saved fit."""
    from bayesmix.commands import console, from_saved

    with console.plain_messages():
        from_saved.write_report(saved, out, seed, progress=not quiet)


@app.command("compile")
def compile_kernels(
    kinds: Annotated[
        list[str] | None,
        Argument(metavar="[KIND]...", help="glmm, primm, coxpotts or nlmm; all by default."),
    ] = None,
) -> None:
    """Compile the samplers now, so that no first fit waits."""
    from bayesmix.commands import compiling, console

    with console.plain_messages():
        compiling.compile_kernels(kinds or [])


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _reading(*values: Any) -> dict[str, Any]:
    pairs = zip(_READING, values, strict=True)
    return {name: value for name, value in pairs if value not in (None, [])}


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A label outside the terminal's code page must not lose a finished fit.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # On Windows, Click would take the * and ~ of a formula for a pattern of file names.
    app(prog_name="bayesmix", windows_expand_args=False)
