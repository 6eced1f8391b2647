"""The report: one HTML file with its style and figures inside."""

import json
from importlib import resources
from os import PathLike
from pathlib import Path

import arviz_stats
import jinja2
import matplotlib as mpl

from bayesmix.arrays import Seed
from bayesmix.checks.discrepancies import ALARM, BORDERLINE
from bayesmix.errors import InputError
from bayesmix.report import canvas, sections, verdict
from bayesmix.results.draws import count_draws, generator
from bayesmix.results.files import replacing, writable_path
from bayesmix.results.fit import Fit


def write_report(fit: Fit, path: str | PathLike[str], seed: Seed, progress: bool = True) -> Path:
    target = writable_path(path)
    page = render_report(fit, seed, progress)
    with replacing(target) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return target


def render_report(fit: Fit, seed: Seed, progress: bool = True) -> str:
    """Build the page. One fit and one seed always give the same text."""
    model, draws, rng = fit.model, fit.prediction_draws, generator(seed)
    description = model.describe()
    trust = verdict.judge_draws(fit.diagnostics)
    with canvas.report_style():
        if obstacle := sections.obstacle_to_checks(model, draws):
            data, adequacy = None, verdict.not_checked(obstacle)
        else:
            data = sections.data_checks(model, draws, rng, progress)
            adequacy = verdict.judge_model(data.checks, model.observed().kind, trust)
        extras, omissions = _model_sections(fit)
        return _template().render(
            description=description,
            cautions=[*description.cautions, *fit.notes, *omissions],
            trust=trust,
            adequacy=adequacy,
            estimates=sections.estimates(fit),
            effects=sections.group_effects(model, draws, rng) if model.effect_variables else None,
            data=data,
            survival=model.observed().kind == "survival",
            alarm=ALARM,
            borderline=BORDERLINE,
            extras=extras,
            sensitivity=sections.sensitivity(model, draws),
            traces=sections.traces(fit),
            run=_run_facts(fit, seed),
        )


def _model_sections(fit: Fit) -> tuple[list[dict[str, object]], list[str]]:
    """Render the parts that only this kind of model has, or say why they are missing."""
    try:
        own = fit.model.report_sections(fit.prediction_draws)
    except InputError as error:
        return [], [f"This model's own sections are left out. {error}"]
    return [
        {
            "title": section.title,
            "text": section.text,
            "picture": None if section.figure is None else canvas.picture(section.figure, ""),
            "table": None
            if section.table is None
            else section.table.to_html(
                escape=True, border=0, max_rows=200, float_format="{:.4g}".format
            ),
        }
        for section in own
    ], []


def _run_facts(fit: Fit, seed: Seed) -> dict[str, str]:
    attrs, diagnostics = fit.idata.attrs, fit.diagnostics
    facts = {
        "Sampler": fit.sampler,
        "Chains": str(diagnostics.chains),
        "Draws a chain": f"{diagnostics.draws:,}, after {attrs['tuning_steps']:,} of warm-up",
    }
    total, kept = count_draws(fit.posterior), count_draws(fit.prediction_draws)
    if kept < total:
        thinned = "Group effects" if fit.model.effect_variables else "Predictions"
        facts["Thinning"] = f"{thinned} and checks use {kept:,} of {total:,} draws"
    versions = json.loads(attrs["versions"]) | {
        "arviz-stats": arviz_stats.__version__,
        "matplotlib": mpl.__version__,
    }
    return facts | {
        "Sampling time": f"{attrs['sampling_time']:,.2f} seconds",
        "Fitted": str(attrs.get("created_at", "")).replace("T", " ").replace("+00:00", " UTC"),
        "Seed": str(fit.seed),
        "Seed of this report": str(seed) if hasattr(seed, "__index__") else "a given generator",
        "Versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }


def _template() -> jinja2.Template:
    folder = resources.files("bayesmix.report")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figures"] = _three_figures
    return environment.from_string(
        (folder / "page.html").read_text(encoding="utf-8"),
        globals={"style": (folder / "page.css").read_text(encoding="utf-8")},
    )


def _three_figures(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:z.{2 + (abs(value) < 1)}f}"
