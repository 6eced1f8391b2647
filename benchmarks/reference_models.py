"""The six reference models: their posteriors and their data."""

import io
import json
import shutil
import subprocess
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmix.datasets.catalogue import load_dataset

REFERENCE: dict[str, dict[str, Any]] = json.loads(
    (Path(__file__).parent / "reference" / "posteriors.json").read_text(encoding="utf-8")
)

# The column, and the label in it, for which the derived response `y` is 1.
_EVENTS = {
    "toenail": ("outcome", "moderate or severe"),
    "contraception": ("use", "Y"),
    "verbagg": ("r2", "Y"),
}


def load_data(name: str) -> pd.DataFrame:
    """The data of one reference model. Raises `LookupError` if R's HSAUR3 is needed and absent."""
    data = _toenail() if name == "toenail" else load_dataset(REFERENCE[name]["source"])
    if name in _EVENTS:
        column, event = _EVENTS[name]
        data["y"] = (data[column] == event).astype(int)
    return data


def _toenail() -> pd.DataFrame:
    if shutil.which("Rscript"):
        script = 'data("toenail", package = "HSAUR3"); write.csv(toenail, row.names = FALSE)'
        result = subprocess.run(["Rscript", "-e", script], capture_output=True, check=False)
        if result.returncode == 0:
            return pd.read_csv(io.BytesIO(result.stdout))
    raise LookupError("The toenail data need R and its package HSAUR3 (Debian: r-cran-hsaur3).")
