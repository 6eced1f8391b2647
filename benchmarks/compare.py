"""Time bayesmix and its peers, one after another, on the six reference models.

bayesmix must match the reference posterior within Monte Carlo error, or it has no score. Peers
cannot take exactly the same priors, and Bambi's group effects are uncorrelated, so only their
coefficients are checked, within half a posterior SD.
"""

import argparse
import json
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from benchmarks.peers import OURS, PEERS, Peer
from benchmarks.processes import CHAINS, ROOT, use_two_cores, write_results
from benchmarks.reference_models import REFERENCE, load_data
from benchmarks.scoring import exact_mismatches, least_ess, rough_mismatches
from benchmarks.tables import Result, Run, comparison_tables

_DEFAULT_TIME_LIMIT = 1800.0


def measure(peer: Peer, model: str, seeds: Sequence[int], out: Path, time_limit: float) -> Result:
    if not peer.installed():
        return Result(peer.name, model, problem="missing")
    try:
        data = load_data(model)
    except LookupError:
        return Result(peer.name, model, problem="data missing")
    folder = out / "runs" / f"{peer.name}-{model}"
    problem = peer.run(REFERENCE[model], data, seeds, folder, time_limit)

    check = exact_mismatches if peer.name == OURS else rough_mismatches
    runs = []
    for seed in seeds:
        if (timings := folder / f"{seed}.json").exists():
            table = pd.read_csv(folder / f"{seed}.csv")
            chains = CHAINS if peer.samples else 1
            draws = {label: table[label].to_numpy().reshape(chains, -1) for label in table.columns}
            runs.append(
                Run(
                    seed=seed,
                    mismatches=check(draws, REFERENCE[model]["posterior"]),
                    ess=least_ess(draws) if peer.samples else None,
                    **json.loads(timings.read_text(encoding="utf-8")),
                )
            )
    return Result(peer.name, model, runs, problem)


def _peer_setting(text: str) -> tuple[str, int]:
    peer, _, value = text.partition("=")
    if peer not in PEERS or not value.isdecimal() or int(value) < 1:
        raise argparse.ArgumentTypeError(f"expected PEER=N with PEER among {', '.join(PEERS)}")
    return peer, int(value)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--models", nargs="+", choices=REFERENCE, default=list(REFERENCE))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    for option, meaning in (
        ("--seed-count", "use only the first N seeds for a peer"),
        ("--time-limit", f"seconds for a peer's seeds on one model ({_DEFAULT_TIME_LIMIT:g})"),
    ):
        parser.add_argument(
            option, nargs="+", type=_peer_setting, default=[], metavar="PEER=N", help=meaning
        )
    parser.add_argument("--keep", action="store_true", help="keep earlier results not run again")
    parser.add_argument("--out", type=Path, default=ROOT / "output" / "benchmarks")
    return parser.parse_args()


def _earlier_results(path: Path) -> list[Result]:
    records = json.loads(path.read_text(encoding="utf-8"))["results"] if path.exists() else []
    return [Result(**r | {"runs": [Run(**run) for run in r["runs"]]}) for r in records]


def main() -> int:
    options = _arguments()
    use_two_cores()
    earlier = _earlier_results(options.out / "compare.json") if options.keep else []
    results = {(result.peer, result.model): result for result in earlier}
    # Model by model, so that a ratio's two sides meet the machine in the same state.
    for model in options.models:
        for name in options.peers:
            seeds = options.seeds[: dict(options.seed_count).get(name)]
            time_limit = dict(options.time_limit).get(name, _DEFAULT_TIME_LIMIT)
            print(f"{name} on {model}", file=sys.stderr)
            results[name, model] = measure(PEERS[name], model, seeds, options.out, time_limit)
            # Written as they come, so that stopping a slow peer loses nothing.
            tables = comparison_tables(list(results.values()))
            write_results(options.out, "compare", [asdict(r) for r in results.values()], tables)
    print(tables)
    ours = [result for result in results.values() if result.peer == OURS]
    return int(any(r.mismatches or r.problem not in (None, "data missing") for r in ours))


if __name__ == "__main__":
    sys.exit(main())
