"""The programs compared, and how to start one on a job.

A job is a folder with `job.json` and `data.csv`. For each seed, the peer leaves `SEED.csv`, its
draws (or one row of estimates) under the job's labels, and then `SEED.json`, its timings.
"""

import json
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from benchmarks.processes import CHAINS, CORES, run_process

OURS = "bayesmix"


@dataclass(frozen=True)
class Peer:
    name: str
    language: Literal["python", "r"]
    samples: bool
    """False for a peer that gives a point estimate."""

    def installed(self) -> bool:
        if self.language == "python":
            return find_spec(self.name) is not None
        if shutil.which("Rscript") is None:
            return False
        test = f'stopifnot(nzchar(system.file(package = "{self.name}")))'
        return subprocess.run(["Rscript", "-e", test], capture_output=True).returncode == 0

    def run(
        self,
        model: Mapping[str, Any],
        data: pd.DataFrame,
        seeds: Sequence[int],
        folder: Path,
        time_limit: float,
    ) -> str | None:
        """Fit once for each seed, and return what went wrong, if anything did."""
        folder.mkdir(parents=True, exist_ok=True)
        for stale in folder.glob("*.json"):
            stale.unlink()
        data.to_csv(folder / "data.csv", index=False)
        job = {**model, "peer": self.name, "seeds": list(seeds), "chains": CHAINS, "cores": CORES}
        (folder / "job.json").write_text(json.dumps(job), encoding="utf-8")
        program = (
            [sys.executable, "-m", "benchmarks.python_peers"]
            if self.language == "python"
            else ["Rscript", "benchmarks/r_peers.R"]
        )
        log = folder.parent / f"{folder.name}.log"
        return run_process([*program, str(folder.resolve())], log, time_limit)


PEERS = {
    peer.name: peer
    for peer in (
        Peer(OURS, "python", samples=True),
        Peer("bambi", "python", samples=True),
        Peer("rstanarm", "r", samples=True),
        Peer("lme4", "r", samples=False),
        Peer("glmmTMB", "r", samples=False),
    )
}
