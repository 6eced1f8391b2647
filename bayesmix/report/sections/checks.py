"""Data simulated from the model, beside the real data."""

from collections.abc import Iterator, Sequence

from markupsafe import Markup

from bayesmix.checks import discrepancies
from bayesmix.checks.discrepancies import ALARM, BORDERLINE, Check
from bayesmix.checks.replicates import MOST_ROWS, Simulator, choose_cases
from bayesmix.posterior.protocol import Panel
from bayesmix.report import misfits, predictive_figures
from bayesmix.report.elements import gallery, row, table, tag, text
from bayesmix.report.section import Answer, Report, Section

_MOST_FACTORS = 4
_MOST_CHECKED_LEVELS = 24


class PredictiveChecks(Section):
    anchor, title, position = "checks", "Predictive checks", 50
    place = "folded"

    def applies(self, report: Report) -> bool:
        if report.obstacle:
            report.answers["adequacy"] = misfits.QUESTION, _not_checked(report.obstacle)
        return not report.obstacle

    def content(self, report: Report) -> Iterator[Markup]:
        observed, scope = report.observed, report.scope
        simulator = Simulator(report.model, report.draws, report.rng)
        rows = (
            report.rows
            if observed.weights is None
            else choose_cases(observed, MOST_ROWS, report.rng)
        )
        if observed.weights is not None:
            scope = f"{len(rows):,} cases (only whole weights count, as that many rows)"
        censored = observed.events is not None or observed.bounds is not None
        kind = "censored" if censored and observed.events is None else observed.kind
        replicates = simulator.replicate(rows, report.progress)
        checks = discrepancies.run_checks(kind, replicates)
        answer = _judge(checks, report, kind)
        report.answers["adequacy"] = misfits.QUESTION, answer
        pictures = predictive_figures.response_pictures(kind, observed, replicates)
        count = len(replicates.simulated)
        notes = [
            f"The model simulated {scope} {count:,} times, each time from a different posterior "
            "draw, for the same groups."
            if not censored
            else f"Under each of {count:,} posterior draws, the residuals of {scope} are compared "
            "with those that the model would produce. A censored row's residual is drawn from "
            "the values that it may have had, so heavy censoring weakens these checks."
        ]
        del replicates
        # The mean of censored times cannot be set beside that of simulated ones.
        factors = (
            {}
            if censored or kind == "categorical" or observed.weights is not None
            else observed.groups
        )
        for name, factor in list(factors.items())[:_MOST_FACTORS]:
            means = simulator.group_means(factor, _MOST_CHECKED_LEVELS)
            pictures.append(predictive_figures.by_group(observed, name, means))
        if len(factors) > _MOST_FACTORS:
            notes.append(f"The first {_MOST_FACTORS} grouping factors are shown.")
        untested = ", nor test the distribution of the group effects" * bool(
            report.model.effect_variables
        )
        if observed.kind == "survival":
            untested = ", nor test that censoring is unrelated to prognosis"
        yield text(*notes)
        yield table(("Check", "Result", "Data", "Model, 95%", "Tail prob."), map(_row, checks))
        yield text(
            "The tail probability is the share of simulations at least as extreme as the data; a "
            f"check fails at {ALARM} or less, and is borderline up to {BORDERLINE}. With many rows "
            "even a harmless misfit fails, so look at its size. Passing does not prove the model "
            f"right{untested}.",
            class_="aside",
        )
        yield gallery(pictures)


def _row(check: Check) -> Markup:
    tone, word = ("unknown", "borderline") if check.borderline else ("good", "passes")
    tone, word = ("bad", "fails") if check.finding else (tone, word)
    data, lower, upper = map(_three_figures, (check.observed, check.lower, check.upper))
    badge = tag("span", word, class_=f"badge {tone}")
    return row(check.name, badge, data, f"{lower} to {upper}", f"{check.tail_probability:.3f}")


def _three_figures(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:z.{2 + (abs(value) < 1)}f}"


def _judge(checks: Sequence[Check], report: Report, kind: str) -> Answer:
    """Say whether any check finds the model at odds with the data."""
    tests: list[Check | Panel] = [*checks, *report.tested]
    failed = [each.finding for each in tests if each.finding]
    # A directed check names the cause, where these tell only of a symptom.
    failed *= not (report.search and misfits.flags(report.search))
    passed = ["Data simulated from the model resemble the real data."] * bool(checks)
    if borderline := [check.name.lower() for check in checks if check.borderline]:
        passed = [
            f"Among the predictive checks, look at what is borderline: {', '.join(borderline)}."
        ]
    passed += ["A binary response can reveal only gross misfit."] * (kind == "binary")
    return misfits.verdict(report.search, failed, passed, report.answers["trust"][1])


def _not_checked(reason: str) -> Answer:
    return Answer("unknown", "Not checked.", [reason])
