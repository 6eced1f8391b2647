"""Three small published tables that come with the package."""

from importlib import resources

import pandas as pd


def _read(name: str) -> pd.DataFrame:
    with (resources.files("bayesmix.datasets") / "tables" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def pumps() -> pd.DataFrame:
    """Failures of ten pumps at a nuclear plant (Gaver and O'Muircheartaigh, 1987).

    `obs` is the order of Christiansen and Morris (1997), and `pump` the original number.
    `exposure` is in units of 1,048 hours, and `khours` in thousands. `x` is the coding of
    `continuous` that reproduces their fit: 1.5 for continuous operation, otherwise -1.
    """
    table = _read("pumps")
    return table.assign(x=2.5 * table["continuous"] - 1)


def vaccine() -> pd.DataFrame:
    """Forty adverse events, in eight body systems, of a vaccine trial (Berry and Berry, 2004).

    There are 148 treated children and 132 controls. The table is as printed by Nembot Simo
    (2011), with the events' names translated back from French.
    """
    return _read("vaccine")


def sires() -> pd.DataFrame:
    """Records of 36 animals by four sires in three environments (Foulley and Quaas, 1995).

    The table is that of Trottier (1998), except that animal 10 is corrected from the printed
    362 to 365, which all eight fits published with it need.
    """
    return _read("sires")


TABLES = {"pumps": pumps, "vaccine": vaccine, "sires": sires}
