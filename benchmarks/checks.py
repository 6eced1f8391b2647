"""How often the directed checks find a planted misfit, how often they cry wolf, and their cost.

All data are synthetic, and every fit and check has its default settings.
"""

import json
import subprocess
import sys
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from bayesmix.checks.directed.refitting import repaired
from benchmarks.check_designs import PLANTED, RIGHT, planted, right
from benchmarks.parts import Rows, run_parts
from benchmarks.processes import CORES, ROOT
from benchmarks.tables import number

_SEEDS = range(20)


def _flags(model: Any, seed: int) -> Any:
    with warnings.catch_warnings(action="ignore"):
        table = model.fit(seed=seed, cores=1, progress=False).check()
    return table[table["flagged"]]


def _of_planted(family: str, kind: str, seed: int) -> list[bool]:
    """Whether anything is flagged, the planted kind is, it is first, and its repair clears it."""
    model = planted(family, kind, seed)
    flags = _flags(model, seed)
    with warnings.catch_warnings(action="ignore"):
        mended = [repaired(model, row) for _, row in flags.iterrows()]
    if not len(own := np.flatnonzero(flags["check"] == kind)):
        return [len(flags) > 0, False, False, False]
    left, variable = _flags(mended[own[0]], seed), flags["variable"].iloc[own[0]]
    stays = ((left["check"] == kind) & (left["variable"] == variable)).any()
    return [True, True, own[0] == 0, not stays]


def _of_right(design: str, seed: int) -> bool:
    with warnings.catch_warnings(action="ignore"):
        return len(_flags(right(design, seed), seed)) > 0


def _each_seed(task: Callable[..., Any], cases: Sequence[tuple[str, ...]]) -> np.ndarray:
    found = Parallel(CORES)(delayed(task)(*case, seed) for case in cases for seed in _SEEDS)
    return np.array(found).reshape(len(cases), len(_SEEDS), -1).sum(axis=1)


def misfits() -> Rows:
    def words(counts: np.ndarray, total: int) -> str:
        return "of {}: {} flagged, {} found, {} first, {} cleared".format(total, *counts)

    counts = _each_seed(_of_planted, PLANTED)
    rows = [
        [" ".join(case), words(x, len(_SEEDS))] for case, x in zip(PLANTED, counts, strict=True)
    ]
    return [*rows, ["All wrong models", words(counts.sum(axis=0), len(_SEEDS) * len(PLANTED))]]


def false_alarms() -> Rows:
    counts = _each_seed(_of_right, [(design,) for design in RIGHT])[:, 0]
    rows = [
        [x, f"{count} of {len(_SEEDS)} flagged"] for x, count in zip(RIGHT, counts, strict=True)
    ]
    return [*rows, ["All right models", f"{counts.sum()} of {len(_SEEDS) * len(RIGHT)} flagged"]]


def _cost(family: str, groups: int) -> list[float]:
    """The seconds of the fit and of the check, and the bytes that the check adds."""
    planted(family, "none", 0).fit(seed=0, progress=False).check()
    # The check's cost does not depend on the number of draws, and a short fit spares the wait.
    short = {"draws": 100, "tune": 100, "chains": 2} if groups > 10_000 else {}
    model, started = planted(family, "none", 1, groups), perf_counter()
    fit = model.fit(**short, seed=1, cores=CORES, progress=False)  # type: ignore[arg-type]
    fitted = perf_counter()
    fit.check()
    checked = perf_counter()
    tracemalloc.start()
    fit.check()
    return [fitted - started, checked - fitted, tracemalloc.get_traced_memory()[1]]


def cost() -> Rows:
    rows = []
    for family, groups in [
        *((x, count) for count in (40, 1000) for x in ("gaussian", "bernoulli", "poisson")),
        ("poisson", 100_000),
    ]:
        code = f"import benchmarks.checks as c; print(c._cost({family!r}, {groups}))"
        command = [sys.executable, "-W", "ignore", "-c", code]
        fit, check, peak = json.loads(subprocess.check_output(command, cwd=ROOT))
        text = f"{number(check)} s, {number(check / fit, '×')} the fit, {number(peak / 1e9)} GB"
        rows.append([f"{family}, {10 * groups:,} rows", text])
    return rows


if __name__ == "__main__":
    run_parts("checks", __doc__, {"misfits": misfits, "false-alarms": false_alarms, "cost": cost})
