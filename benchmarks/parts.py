"""The command line of a benchmark that is a list of measures."""

import argparse
import sys
from collections.abc import Callable, Mapping

from benchmarks.processes import ROOT, use_two_cores, write_results
from benchmarks.tables import markdown_table

Rows = list[list[str]]


def run_parts(name: str, description: str, parts: Mapping[str, Callable[[], Rows]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    use_two_cores()
    rows: Rows = []
    for part in chosen:
        rows += (found := parts[part]())
        print(*found, sep="\n", file=sys.stderr)
    table = markdown_table(["Measure", "Result"], rows)
    write_results(ROOT / "output" / "benchmarks", name, rows, table)
    print(table)
