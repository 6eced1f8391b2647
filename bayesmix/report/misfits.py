"""The directed checks on a page, and the verdict that follows from them."""

import math
from collections.abc import Iterator, Sequence

from markupsafe import Markup

from bayesmix.checks.directed.table import LOOKED_FOR, judged
from bayesmix.checks.directed.trials import Repair, Search, Trial
from bayesmix.checks.findings.wording import joined
from bayesmix.figures import canvas, misfits
from bayesmix.report.elements import image, row, table, tag, text
from bayesmix.report.section import Answer

QUESTION = "Does the model fit the data?"
_MOST_PICTURED = 6
_MOST_LISTED = 40
_MANY_ROWS = 5000


def flags(search: Search) -> list[Trial]:
    return [trial for trial, flagged in judged(search.trials) if flagged]


def looked_for(search: Search) -> str:
    return joined(
        [
            words
            for check, words in LOOKED_FOR.items()
            if any(x.check == check for x in search.trials)
        ]
    )


def verdict(
    search: Search | None, others: Sequence[str], passed: Sequence[str], trust: Answer
) -> Answer:
    """`others` are the failures of any further checks, and `passed` tells of those that passed."""
    found = [trial.finding for trial in flags(search)] if search else []
    provisional = ["This is provisional until sampling converges."] * (trust.status == "bad")
    if count := len(found) + len(others):
        headline = (
            "No: one check finds a misfit." if count == 1 else f"No: {count} checks find a misfit."
        )
        more = [f"{len(found) - 3} more are listed below."] * (len(found) > 3)
        return Answer("bad", headline, [*found[:3], *more, *others, *provisional])
    tried = [f"We looked for {looked_for(search)}."] if search and search.trials else []
    if not (reasons := [*tried, *passed]):
        return Answer("unknown", "Not checked.", ["No check can be computed for these data."])
    reasons.append("Other misfits, or ones too small for these data to show, remain possible.")
    if provisional:
        return Answer("unknown", "No misfit found so far.", reasons + provisional)
    return Answer("good", "No misfit was found.", reasons)


def _repair(repair: Repair) -> Markup:
    if not repair.formula:
        return Markup()
    stated = {"family": repair.family} if repair.family else {}
    lines = [repair.formula, *(f"{k}={v!r}" for k, v in (stated | dict(repair.arguments)).items())]
    return tag("pre", "\n".join(lines))


def _card(trial: Trial) -> Markup:
    sketch, title = trial.sketch(), f"{trial.check.capitalize()}: {trial.variable}"
    size = ""
    if math.isfinite(trial.size):
        size = f"The missing piece is about {trial.size:.2g} on the predictor's scale."
    picture = canvas.picture(misfits.draw(sketch), title)
    return tag(
        "figure",
        tag("h3", title),
        text(trial.finding, size),
        _repair(trial.repair),
        image(picture),
        tag("figcaption", sketch.caption),
    )


def content(search: Search) -> Iterator[Markup]:
    ranked, found = judged(search.trials), flags(search)
    rows = f"all {search.n_rows:,} rows"
    if search.n_checked < search.n_rows:
        rows = f"a sample of {search.n_checked:,} of the {search.n_rows:,} rows"
    yield text(
        f"{'One check was' if len(ranked) == 1 else f'{len(ranked)} checks were'} run on {rows}.",
        "A right model has any flag at most one time in twenty.",
        "One misfit can trip several checks, so mend the first and check again." * (len(found) > 1),
        "A model that is changed after a look at its data has somewhat too narrow intervals."
        * bool(found),
        "With so many rows even a harmless misfit is flagged: check(refit=True) shows whether a "
        "repair moves any coefficient." * (bool(found) and search.n_checked >= _MANY_ROWS),
    )
    if found:
        yield tag("div", *map(_card, found[:_MOST_PICTURED]), class_="grid")
    listed = (
        row(
            x.check,
            x.variable,
            f"{math.exp(x.log_p):.2g}",
            tag("span", "flagged", class_="badge bad") if bad else "",
        )
        for x, bad in ranked[: max(_MOST_LISTED, len(found))]
    )
    title = "Every check" if len(ranked) <= _MOST_LISTED else "The checks with the smallest p"
    yield tag("details", tag("summary", title), table(("Check", "Variable", "p", "Result"), listed))
