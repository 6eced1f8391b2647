"""The pieces of HTML that sections are made of. Every string given to them is escaped."""

from collections.abc import Iterable, Mapping, Sequence

from markupsafe import Markup

from bayesmix.figures.canvas import Picture


def tag(name: str, *content: str, **attributes: str) -> Markup:
    """An element. Write `class_` for its class."""
    written = (Markup(' {}="{}"').format(k.rstrip("_"), v) for k, v in attributes.items() if v)
    inside = Markup().join(content)
    return Markup("<{0}{1}>{2}</{0}>").format(name, Markup().join(written), inside)


def text(*sentences: str, class_: str = "") -> Markup:
    return tag("p", Markup(" ").join(sentences), class_=class_) if any(sentences) else Markup()


def pairs(items: Mapping[str, str]) -> Markup:
    return tag("dl", *(tag("dt", name) + tag("dd", value) for name, value in items.items()))


def image(picture: Picture, class_: str = "") -> Markup:
    element = Markup('<img class="{}" src="{}" alt="Plot: {}">')
    return element.format(class_, picture.source, picture.title)


def gallery(pictures: Iterable[Picture]) -> Markup:
    figures = (
        tag("figure", tag("h3", x.title), image(x), x.caption and tag("figcaption", x.caption))
        for x in pictures
    )
    return tag("div", *figures, class_="grid")


def row(label: str, *cells: str, class_: str = "") -> Markup:
    return tag("tr", tag("th", label, scope="row"), *(tag("td", x) for x in cells), class_=class_)


def table(head: Sequence[str], rows: Iterable[Markup]) -> Markup:
    headings = tag("thead", tag("tr", *(tag("th", name) for name in head)))
    return scrolling(tag("table", headings, tag("tbody", Markup("\n").join(rows))))


def scrolling(content: Markup) -> Markup:
    return tag("div", content, class_="scroll", tabindex="0")
