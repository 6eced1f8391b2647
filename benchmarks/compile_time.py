"""The first fit's time in an empty cache.

If the environment variable EARLIER names another checkout, that one's time stands beside it.
"""

import os
import subprocess
import sys
from functools import partial
from tempfile import TemporaryDirectory

from benchmarks.parts import Rows, run_parts
from benchmarks.processes import ROOT
from benchmarks.tables import number

_SCRIPT = """
import time, numpy as np, pandas as pd, bayesmix as bmx
x, y = np.random.default_rng(0).gamma(9, size=(2, 60))
data = pd.DataFrame(dict(x=x, y=y, n=y.round(), event=1, g=np.arange(60) % 6))
times = []
for _ in range(3):
    model, started = {}, time.process_time()
    model.fit(5, 10, 1, seed=0, progress=False)
    times.append(time.process_time() - started)
print(times[0] - times[-1])
"""
_MODELS = {
    "glmm": 'bmx.GLMM("n ~ x + (1 | g)", data, "poisson")',
    "primm": 'bmx.PRIMM("n ~ x + (1 | g)", data)',
    "colours": 'bmx.CoxPotts("Surv(y, event) ~ x", data, colours=2)',
    "bonds": 'bmx.CoxPotts("Surv(y, event) ~ x", data, partition="bonds")',
    "nlmm": 'bmx.NLMM("y ~ a * x**0.1", data, "g", {"a": bmx.Parameter(7.0, "log")})',
}


def measure(kind: str) -> Rows:
    """Two checkouts compile side by side, so that both meet the same load on the machine."""
    command = [sys.executable, "-c", _SCRIPT.format(_MODELS[kind])]
    checkouts = filter(None, [str(ROOT), os.environ.get("EARLIER")])
    with TemporaryDirectory() as cache:
        runs = [
            subprocess.Popen(
                command,
                cwd=checkout,
                env=os.environ | {"NUMBA_CACHE_DIR": f"{cache}/{number}", "PYTHONPATH": checkout},
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
            for number, checkout in enumerate(checkouts)
        ]
        now, *earlier = (float(run.communicate()[0]) for run in runs)
    ratios = [f"{number(now / other, '×')} of {number(other)} s" for other in earlier]
    return [[kind, ", or ".join([f"{number(now)} s", *ratios])]]


if __name__ == "__main__":
    run_parts("compile_time", __doc__, {kind: partial(measure, kind) for kind in _MODELS})
