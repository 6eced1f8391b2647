"""Count the tests of each PyMC generation, and fail unless every one ran and passed.

Usage: python tally.py OLDER.json NEWER.json, from `pytest --outcomes`. The older generation may
run only some files.
"""

import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

Run = dict[str, Any]


def counts(run: Run) -> str:
    n = Counter(run["tests"].values())
    return (
        f"PyMC {run['pymc']}, on {run['package']}:\n"
        f"  {n['passed'] + n['failed']} ran, {n['failed']} failed, {n['skipped']} skipped, "
        f"{n['other generation']} for the other generation, {n['left out']} left out, "
        f"{n['slow']} marked slow"
    )


def problems(runs: list[Run]) -> list[str]:
    found = []
    if len({run["pymc"].split(".")[0] for run in runs}) < 2:
        found.append("Only one PyMC generation was tested.")
    passed = {name for run in runs for name, outcome in run["tests"].items() if outcome == "passed"}
    files = {name.split("::")[0] for run in runs for name in run["tests"]}
    for run in runs:
        where = f"PyMC {run['pymc']}"
        if "passed" not in run["tests"].values():
            found.append(f"{where}: no test passed")
        if run is runs[-1]:
            absent = files - {name.split("::")[0] for name in run["tests"]}
            found += [f"{where}: not collected: {file}" for file in sorted(absent)]
        for name, outcome in run["tests"].items():
            if outcome == "other generation":
                if name not in passed:
                    found.append(f"{where}: passed on neither generation: {name}")
            elif outcome not in ("passed", "slow"):
                found.append(f"{where}: {outcome}: {name}")
    return found


if __name__ == "__main__":
    runs = [json.loads(Path(path).read_text(encoding="utf-8")) for path in sys.argv[1:]]
    found = problems(runs)
    print(*map(counts, runs), *found or ["No test of `make test` was left out."], sep="\n")
    sys.exit(bool(found))
