"""Whether the default fit of each shipped model file converges, seed after seed."""

import warnings
from functools import partial
from pathlib import Path
from time import perf_counter

import bayesmix as bmx
from bayesmix.model_files.schema import read_model_file
from benchmarks.parts import Rows, run_parts
from benchmarks.processes import ROOT
from benchmarks.tables import number


def measure(path: Path) -> Rows:
    """On 20 seeds, or 5 if a fit takes over ten seconds."""
    file = read_model_file(path)
    model = file.build()
    seconds, failed, spaced = list[float](), list[int](), 0
    while len(seconds) < (5 if min(seconds, default=0) > 10 else 20):
        started = perf_counter()
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = model.fit(**{**file.fit_options, "seed": len(seconds)}, progress=False)
        failed += [len(seconds)] * any(w.category is bmx.ConvergenceWarning for w in caught)
        spaced += any("had not converged" in note for note in fit.notes)
        seconds.append(perf_counter() - started)
    typical = number(sorted(seconds)[len(seconds) // 2])
    return [
        [path.stem, f"{len(seconds)} seeds of {typical} s: {spaced} spaced, warnings on {failed}"]
    ]


if __name__ == "__main__":
    files = sorted((ROOT / "models").glob("*.toml"))
    run_parts("defaults", __doc__, {path.stem: partial(measure, path) for path in files})
