"""Running measured work in processes of its own, on two cores."""

import json
import os
import platform
import signal
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

CORES = 2
CHAINS = 4
ROOT = Path(__file__).parent.parent


def use_two_cores() -> None:
    """Confine this process, and all that it starts, where the system allows."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])


def run_process(command: Sequence[str], log: Path, time_limit: float) -> str | None:
    """Run `command` to its end, and return why it did not succeed, if it did not."""
    with log.open("w") as output:
        process = subprocess.Popen(
            command, cwd=ROOT, stdout=output, stderr=subprocess.STDOUT, start_new_session=True
        )
        try:
            return f"failed, see {log.name}" if process.wait(time_limit) else None
        except subprocess.TimeoutExpired:
            return f"stopped after {time_limit:g} s"
        finally:
            if process.poll() is None:
                # The whole group, or chains that the peer forked would slow the next run.
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()


def write_results(folder: Path, name: str, results: Any, tables: str) -> None:
    """Keep the figures as JSON and as Markdown, with the hardware that gave them."""
    hardware = f"{_processor()}, {CORES} cores, Python {platform.python_version()}"
    folder.mkdir(parents=True, exist_ok=True)
    record = {"hardware": hardware, "results": results}
    (folder / f"{name}.json").write_text(json.dumps(record, indent=1), encoding="utf-8")
    (folder / f"{name}.md").write_text(f"{tables}\n\nHardware: {hardware}.\n", encoding="utf-8")


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())
