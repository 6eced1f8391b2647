"""Whole calls on the designs that lme4 finds hard, beside lme4, Bambi and a PyMC model by hand.

Bambi's slopes are uncorrelated, so it fits a simpler model. The PyMC model is ours, and the two
posteriors are compared. A peer is stopped after TIME_LIMIT seconds, 300 by default.
"""

import json
import os
import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import bayesmix as bmx
from bayesmix.posterior.diagnostics import diagnose
from benchmarks.by_hand import PRIORS
from benchmarks.hard_models import HARD
from benchmarks.parts import Rows, run_parts
from benchmarks.peers import OURS, PEERS, Peer
from benchmarks.processes import CHAINS, ROOT
from benchmarks.scoring import Draws, least_ess
from benchmarks.tables import number

_TIME_LIMIT = float(os.environ.get("TIME_LIMIT", 300))
_SAMPLERS = Peer("pymc", "python", samples=True), PEERS["bambi"]


def _largest_gap(ours: Draws, theirs: Draws) -> float:
    """Between means and between SDs, in Monte Carlo errors."""
    gaps = (
        abs(statistic(ours[label]) - statistic(theirs[label]))
        / np.hypot(*(array_stats.mcse(each[label], method=method) for each in (ours, theirs)))
        for label in ours
        for method, statistic in (("mean", np.mean), ("sd", np.std))
    )
    return float(max(gaps))


def _run(peer: Peer, name: str, job: dict[str, Any], data: pd.DataFrame) -> tuple[float, Draws]:
    print(f"{peer.name} on {name}", file=sys.stderr)
    folder = ROOT / "output" / "benchmarks" / "runs" / f"{peer.name}-{name}"
    if problem := peer.run(job, data, [1], folder, _TIME_LIMIT) if peer.installed() else "missing":
        raise LookupError(problem)
    table, chains = pd.read_csv(folder / "1.csv"), CHAINS if peer.samples else 1
    seconds = json.loads((folder / "1.json").read_text(encoding="utf-8"))["whole_seconds"]
    return seconds, {label: table[label].to_numpy().reshape(chains, -1) for label in table.columns}


def measure(name: str) -> Rows:
    case, data = HARD[name], HARD[name].data()
    priors = {k: v for k, v in PRIORS.items() if k != "sigma" or case.family == "gaussian"}
    labels = bmx.GLMM(case.formula, data, case.family).parameters.values()
    job: dict[str, Any] = {"formula": case.formula, "family": case.family, "priors": priors}
    job["posterior"] = {label: 0 for own in labels for label in own}
    seconds, ours = _run(PEERS[OURS], name, job, data)
    problems = diagnose(list(ours), np.array(list(ours.values())), 0).problems()
    rate, verdict = least_ess(ours) / seconds, "NOT converged" if problems else "converged"
    rows = [[f"{name}, bayesmix", f"{number(seconds)} s, {number(rate)} ESS a second, {verdict}"]]
    for peer in (PEERS["lme4"], *_SAMPLERS * name.startswith("ab-")):
        try:
            their_seconds, theirs = _run(peer, name, job, data)
        except LookupError as problem:
            rows.append([f"{name}, {peer.name}", str(problem)])
            continue
        text = f"{number(their_seconds)} s; we take {number(seconds / their_seconds, '×')} that"
        if peer.samples:
            ratio = rate * their_seconds / least_ess(theirs)
            text += f", and make {number(ratio, '×')} its ESS a second"
        if peer.name == "pymc":
            text += f"; the posteriors are at most {_largest_gap(ours, theirs):.1f} errors apart"
        rows.append([f"{name}, {peer.name}", text])
    return rows


if __name__ == "__main__":
    run_parts("hard", __doc__, {name: partial(measure, name) for name in HARD})
