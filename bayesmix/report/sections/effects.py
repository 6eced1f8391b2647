"""Each group's effects."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup

from bayesmix.arrays import Floats
from bayesmix.checks.replicates import choose
from bayesmix.figures import canvas
from bayesmix.figures.canvas import BAND, MODEL, RULE, Picture
from bayesmix.posterior.draws import summarise_effects
from bayesmix.report.elements import gallery, text
from bayesmix.report.section import Report, Section

_MOST_EFFECT_FIGURES = 12
_MOST_EFFECT_LEVELS = 1000
_MOST_LABELLED_LEVELS = 40


class GroupEffects(Section):
    anchor, title, position = "effects", "Group effects", 30
    place = "folded"

    def applies(self, report: Report) -> bool:
        return any(effect.grouped for effect in report.model.effect_variables)

    def content(self, report: Report) -> Iterator[Markup]:
        every, draws = [x for x in report.model.effect_variables if x.grouped], report.draws
        notes = ["How far each group lies from the population, on the scale of its SD above."]
        pictures: list[Picture] = []
        stored = [effect for effect in every if effect.variable in draws]
        if dropped := [e.group for e in every if e.variable not in draws]:
            names = ", ".join(dict.fromkeys(dropped))
            notes = [f"Left out: the effects of {names} were not stored with this fit."]
        for effect in stored:
            levels = choose(len(effect.levels), _MOST_EFFECT_LEVELS, report.rng)
            summary = summarise_effects(effect, draws, levels, 0.95)
            labels = [canvas.level_text(effect.levels[level]) for level in levels]
            pictures += [
                _caterpillar(effect.group, term, labels, summary[:, column], len(effect.levels))
                for column, term in enumerate(effect.terms[: _MOST_EFFECT_FIGURES - len(pictures)])
            ]
        if len(pictures) < (total := sum(len(effect.terms) for effect in stored)):
            notes.append(f"The first {len(pictures)} of {total} terms are shown.")
        yield text(*notes)
        yield gallery(pictures)


def _caterpillar(group: str, term: str, levels: list[str], summary: Floats, total: int) -> Picture:
    """Draw one term's effects in order of size. `summary` is (level, mean sd lower upper)."""
    order = np.argsort(summary[:, 0], kind="stable")
    mean, _, lower, upper = summary[order].T
    positions = np.arange(len(order))
    caption = "Posterior means and 95% intervals."
    if len(order) <= _MOST_LABELLED_LEVELS:
        figure, axes = canvas.new_axes("Effect", "", height=max(1.8, 0.75 + 0.165 * len(order)))
        axes.hlines(positions, lower, upper, color=MODEL, lw=1.4)
        axes.plot(mean, positions, "o", c=MODEL, ms=4)
        axes.set_yticks(positions, [canvas.shorten(levels[i]) for i in order], fontsize=9)
        axes.set_ylim(-0.7, len(order) - 0.3)
    else:
        figure, axes = canvas.new_axes("Effect", "Levels, in order of effect")
        axes.fill_betweenx(positions, lower, upper, step="mid", color=BAND, lw=0)
        axes.plot(mean, positions, c=MODEL, lw=1.8)
        axes.set_yticks([])
        shown = f"A random {len(order):,} of" if len(order) < total else "All"
        lowest, highest = (canvas.shorten(levels[order[end]], 40) for end in (0, -1))
        caption += f" {shown} {total:,} levels, from {lowest} (lowest) to {highest} (highest)."
    axes.axvline(0, c=RULE, lw=0.8, zorder=1.5)
    axes.locator_params(axis="x", nbins=7)
    return canvas.picture(figure, f"{term} by {group}", caption)
