"""What it takes to repeat the fit and the report."""

import json
from collections.abc import Iterator

import arviz_stats
import matplotlib as mpl
from markupsafe import Markup

from bayesmix.posterior.draws import count_draws
from bayesmix.report.elements import pairs
from bayesmix.report.section import Report, Section


class Run(Section):
    anchor, title, position = "run", "Seed and versions", 90
    place = "folded"

    def content(self, report: Report) -> Iterator[Markup]:
        fit, seed = report.fit, report.seed
        attrs, diagnostics = fit._tree.attrs, fit.diagnostics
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
        facts |= {
            "Sampling time": f"{attrs['sampling_time']:,.2f} seconds",
            "Fitted": str(attrs.get("created_at", "")).replace("T", " ").replace("+00:00", " UTC"),
            "Seed": str(fit.seed),
            "Seed of this report": str(seed) if hasattr(seed, "__index__") else "a generator",
            "Versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
        }
        yield pairs(facts)
