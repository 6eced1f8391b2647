"""Time and memory on large data: tenfold growth, and a million rows, nested or crossed."""

import argparse
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from benchmarks.processes import ROOT, run_process, use_two_cores, write_results
from benchmarks.tables import markdown_table, number, verdict

Row = list[str]
_PAIRS = 5


class NotMeasuredError(Exception):
    """A case failed, ran out of time, or lacks its peer."""


@dataclass
class Session:
    out: Path
    time_limit: float
    rows: int
    figures: dict[str, dict[str, float]] = field(default_factory=dict)

    def measure(self, *case: str) -> dict[str, float]:
        name = "-".join(case)
        print(name, file=sys.stderr)
        path = self.out.resolve() / "runs" / f"{name}.json"
        command = [sys.executable, "-m", "benchmarks.scaling_cases", str(path), *case]
        if problem := run_process(command, path.with_suffix(".log"), self.time_limit):
            raise NotMeasuredError(problem)
        self.figures[name] = json.loads(path.read_text(encoding="utf-8"))
        return self.figures[name]


def at_most(name: str, value: float, required: float, aim: float, unit: str) -> Row:
    limits = [number(figure, unit) for figure in (value, required, aim)]
    return [name, *limits, verdict(value <= required, value <= aim)]


def tenfold(session: Session) -> list[Row]:
    """The median over several pairs, since a busy cache can double the larger fit's time."""
    pairs = [
        [session.measure("fit", str(n)) for n in (session.rows, 10 * session.rows)]
        for _ in range(_PAIRS)
    ]
    sizes = f"{10 * session.rows:,} against {session.rows:,} synthetic rows, 20 a group"
    measures = {"seconds_per_iteration": "Time per iteration", "added_bytes": "Memory added"}
    if not all(small["added_bytes"] for small, _ in pairs):
        raise NotMeasuredError("the small fit added no measurable memory; raise --rows")
    rows = []
    for key, name in measures.items():
        ratios = sorted(large[key] / small[key] for small, large in pairs)
        spread = f"from {number(ratios[0], '×')} to {number(ratios[-1], '×')}"
        rows.append(at_most(f"{name}, {sizes} ({spread})", ratios[_PAIRS // 2], 12, 10, "×"))
    return rows


def crossed(session: Session, family: str) -> list[Row]:
    """Levels grow with the rows, to 20,000 users and 5,000 items."""
    small, large = (session.measure("crossed", str(n), family) for n in (100_000, 1_000_000))
    name = f"1,000,000 crossed {family} rows ({number(large['fit_seconds'])} s)"
    if large["problems"] or small["problems"]:
        raise NotMeasuredError(f"{name} did not converge")
    ratio = large["fit_seconds"] / small["fit_seconds"]
    return [
        at_most(f"Time of {name} against 100,000", ratio, 13, 10, "×"),
        at_most("Their peak memory", large["peak_bytes"] / 1e9, 4, 2, " GB"),
    ]


def million(session: Session) -> list[Row]:
    figures = session.measure("report", "1000000")
    name = (
        "Peak memory, 1,000,000 synthetic Bernoulli rows in 50,000 groups (fit "
        f"{number(figures['fit_seconds'])} s, report {number(figures['report_seconds'])} s)"
    )
    return [at_most(name, figures["peak_bytes"] / 1e9, 4, 2, " GB")]


CASES: dict[str, Callable[[Session], list[Row]]] = {"tenfold": tenfold, "million": million}
CASES |= {f"crossed-{x}": partial(crossed, family=x) for x in ("gaussian", "bernoulli")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rows", type=int, default=20_000, help="of the smaller tenfold fit")
    parser.add_argument("--time-limit", type=float, default=3600, help="seconds for each process")
    parser.add_argument("--out", type=Path, default=ROOT / "output" / "benchmarks")
    options = parser.parse_args()
    use_two_cores()
    (options.out / "runs").mkdir(parents=True, exist_ok=True)
    session = Session(options.out, options.time_limit, options.rows)
    # Compiling takes memory, so it is done, and cached, before any process is measured.
    session.measure("fit", "400")
    rows: list[Row] = []
    for name in options.cases:
        try:
            rows += CASES[name](session)
        except NotMeasuredError as problem:
            rows.append([name, "-", "-", "-", str(problem)])
        table = markdown_table(["Measure", "Result", "Required", "Aim", "Verdict"], rows)
        write_results(options.out, "scaling", session.figures, table)
    print(table)


if __name__ == "__main__":
    main()
