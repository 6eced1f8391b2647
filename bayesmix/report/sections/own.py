"""The parts that only one kind of model has."""

from collections.abc import Iterator

from markupsafe import Markup

from bayesmix.errors import InputError
from bayesmix.figures import canvas
from bayesmix.report.elements import image, scrolling, tag, text
from bayesmix.report.section import Part, Report, Section


class OwnPanels(Section):
    position = 40

    def parts(self, report: Report) -> Iterator[Part]:
        try:
            panels = report.model.report_sections(report.draws)
        except InputError as error:
            report.notes.append(f"This model's own sections are left out. {error}")
            return
        report.tested += [panel for panel in panels if panel.check]
        for number, panel in enumerate(panels, 1):
            content = tag("h2", panel.title) + text(panel.text)
            if panel.figure is not None:
                content += image(canvas.picture(panel.figure, panel.title), "own")
            if panel.table is not None:
                cells = panel.table.to_html(
                    escape=True, border=0, max_rows=200, float_format="{:.4g}".format
                )
                content += scrolling(Markup(cells))
            yield f"own-{number}", panel.title, content
