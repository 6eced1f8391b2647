"""Results that show as a heading and a table."""

from abc import ABC, abstractmethod
from html import escape

import pandas as pd

from bayesmix.posterior.display import NO_MATHS


class Tabled(ABC):
    table: pd.DataFrame

    @abstractmethod
    def _heading(self) -> str: ...

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.table.to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.4g}".format, border=0, classes=NO_MATHS)
        return f'<p class="{NO_MATHS}">{escape(self._heading())}</p>{table}'
