"""Makes the site show the pages as a repository's viewer does."""

import re
from typing import Any


def on_page_content(html: str, **_: Any) -> str:
    """In a table's code a bar must be escaped, and Python-Markdown leaves the backslash in."""
    return re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), html)
