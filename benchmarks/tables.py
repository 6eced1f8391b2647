"""The comparison as Markdown, with each ratio beside its target."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from statistics import geometric_mean, median

from benchmarks.peers import OURS
from benchmarks.reference_models import REFERENCE


@dataclass(frozen=True)
class Run:
    seed: int
    version: str
    whole_seconds: float
    mismatches: Sequence[str]
    sampling_seconds: float | None = None
    ess: float | None = None


@dataclass(frozen=True)
class Result:
    peer: str
    model: str
    runs: Sequence[Run] = field(default_factory=list)
    problem: str | None = None
    """Why there are fewer runs than were asked for."""

    @property
    def mismatches(self) -> list[str]:
        return sorted({label for run in self.runs for label in run.mismatches})

    def score(self, measure: "Measure") -> float | None:
        """The median over seeds. One wrong answer of ours voids it; a peer keeps its speed."""
        if self.peer == OURS and (self.mismatches or self.problem):
            return None
        values = [value for run in self.runs if (value := measure(run)) is not None]
        return median(values) if values else None


Measure = Callable[[Run], float | None]


def whole_rate(run: Run) -> float | None:
    return run.ess / run.whole_seconds if run.ess else None


def sampling_rate(run: Run) -> float | None:
    return run.ess / run.sampling_seconds if run.ess and run.sampling_seconds else None


def seconds_to_answer(run: Run) -> float | None:
    """Seconds per 400 effective draws, or for the point estimate."""
    if run.ess is None:
        return run.whole_seconds
    return 400 * run.whole_seconds / run.ess if run.ess else None


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["-"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines
    )


def number(value: float | None, unit: str = "") -> str:
    if value is None:
        return "-"
    return (f"{value:,.0f}" if value >= 100 else f"{value:.3g}") + unit


def verdict(required: bool, aim: bool) -> str:
    return "aim met" if aim else "met" if required else "MISSED"


def comparison_tables(results: Sequence[Result]) -> str:
    models = list(dict.fromkeys(result.model for result in results))
    peers = list(dict.fromkeys(result.peer for result in results))
    found = {(result.peer, result.model): result for result in results}

    def grid(cell: Callable[[Result], str], peers: Sequence[str]) -> str:
        rows = [
            [peer, *(cell(found[peer, m]) if (peer, m) in found else "-" for m in models)]
            for peer in peers
        ]
        return markdown_table(["", *models], rows)

    def scores(measure: Measure) -> str:
        scored = {result.peer for result in results if result.score(measure) is not None}
        return grid(lambda r: number(r.score(measure)), [p for p in peers if p in scored])

    def ratios(measure: Measure, peer: str) -> dict[str, float]:
        score = {key: result.score(measure) for key, result in found.items()}
        pairs = {model: (score.get((OURS, model)), score.get((peer, model))) for model in models}
        return {model: ours / theirs for model, (ours, theirs) in pairs.items() if ours and theirs}

    by_model = {
        "Whole-call ESS/s, against bambi": ratios(whole_rate, "bambi"),
        "Sampling ESS/s, against bambi": ratios(sampling_rate, "bambi"),
        "Whole-call ESS/s, against rstanarm": ratios(whole_rate, "rstanarm"),
        "Seconds, against lme4 (lower is better)": ratios(seconds_to_answer, "lme4"),
        "Seconds, against glmmTMB (lower is better)": ratios(seconds_to_answer, "glmmTMB"),
    }
    whole, sampling, _, against_lme4, _ = (list(row.values()) for row in by_model.values())
    versions = {result.peer: run.version for result in results for run in result.runs}
    sections = {
        "Effective draws per second, whole call": scores(whole_rate),
        "Effective draws per second, sampling with warm-up": scores(sampling_rate),
        "Seconds for the whole call": scores(lambda run: run.whole_seconds),
        "Seconds per 400 effective draws, or per point estimate": scores(seconds_to_answer),
        "Agreement with the reference": grid(_agreement, peers),
        "Ratios of bayesmix to its peers": markdown_table(
            ["", *models],
            [[name, *(number(row.get(m), "×") for m in models)] for name, row in by_model.items()],
        ),
        "Targets": _targets(whole, sampling, against_lme4),
        "Versions": markdown_table(["Program", "Version"], versions.items()),
    }
    return "\n\n".join(f"## {title}\n\n{table}" for title, table in sections.items())


def _agreement(result: Result) -> str:
    parts = [result.problem] if result.problem else []
    if result.runs:
        state = f"DIFFERS in {', '.join(result.mismatches)}" if result.mismatches else "agrees"
        parts.insert(0, f"{state} (seeds: {len(result.runs)})")
    return "; ".join(parts)


def _targets(whole: list[float], sampling: list[float], against_lme4: list[float]) -> str:
    def judge(ratios: list[float], required: bool, aim: bool) -> str:
        if len(ratios) < len(REFERENCE):
            return f"incomplete: {len(ratios)} of {len(REFERENCE)} models"
        return verdict(required, aim)

    rows = []
    summaries: list[tuple[str, list[float], Callable[[list[float]], float], int, int]] = [
        ("Whole call against Bambi, geometric mean", whole, geometric_mean, 30, 100),
        ("Whole call against Bambi, worst model", whole, min, 8, 30),
        ("Sampling alone against Bambi, geometric mean", sampling, geometric_mean, 15, 50),
    ]
    for name, ratios, summarise, required, aim in summaries:
        value = summarise(ratios) if ratios else 0.0
        status = judge(ratios, value >= required, value >= aim)
        rows.append([name, number(value or None, "×"), f"{required}×", f"{aim}×", status])
    no_slower = sum(ratio <= 1 for ratio in against_lme4)
    half = sum(ratio <= 0.5 for ratio in against_lme4)
    rows.append(
        [
            "Seconds per 400 effective draws, against lme4",
            f"no slower on {no_slower}, half on {half}",
            "no slower on 5",
            "half on 6",
            judge(against_lme4, no_slower >= 5, half == 6),
        ]
    )
    return markdown_table(["Measure", "Result", "Required", "Aim", "Verdict"], rows)
