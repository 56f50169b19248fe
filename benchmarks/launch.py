"""Starts each measurement in a process of its own."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]

# A probe, its ranks and its keywords.
type Job = tuple[str, int, dict[str, Any]]


class Figures(dict[str, Any]):
    """What a probe returned. A missing figure is NaN, so a failure spoils only its own cells."""

    def __missing__(self, key: str) -> float:
        return math.nan


@dataclass
class Bench:
    """One run of the suite.

    Attributes:
        quick: whether the groups use tiny sizes.
        repeats: how many processes `fastest` starts.
        timeout: the seconds that one process may take.
        failures: a line for each measurement that failed or was wrong.
        crashes: a line for each peer that did not finish. That is a result, not a failure.
    """

    quick: bool = False
    repeats: int = 1
    timeout: float = 1200
    failures: list[str] = field(default_factory=list)
    crashes: list[str] = field(default_factory=list)

    def once(self, probe: str, ranks: int = 1, **keywords: Any) -> Figures:
        """Call `module.function` of `benchmarks.probes`. `process_seconds` is the whole wall time.

        A probe that finds its answer wrong says why under `faults`. One with the keyword `peer`
        measures other software.
        """
        given = ", ".join(f"{name}={value!r}" for name, value in keywords.items())
        label = f"`{probe}({given})` on {ranks} rank{'s' * (ranks > 1)}"
        print(label, file=sys.stderr, flush=True)
        with tempfile.TemporaryDirectory(prefix="ddgoal-bench-") as folder:
            file = Path(folder, "figures.json")
            command = [sys.executable, "-m", "benchmarks.probes", probe, json.dumps(keywords), file]
            started = time.perf_counter()
            failure = self._run(command, ranks)
            seconds = time.perf_counter() - started
            figures = Figures(
                {"faults": [failure]}
                if failure
                else json.loads(file.read_text()) | {"process_seconds": seconds}
            )
        if failure and keywords.get("peer"):
            self.crashes.append(f"{label}: {failure}")
            return figures
        for fault in figures.get("faults", ()):
            self.failures.append(f"{label}: {fault}")
            print(f"FAILED: {fault}", file=sys.stderr, flush=True)
        return figures

    def fastest(self, probe: str, ranks: int = 1, by: str = "seconds", **keywords: Any) -> Figures:
        """The figures of the repeat in which the figure `by` is least, or of one that fails."""
        return self.in_turn([(probe, ranks, keywords)], by)[0]

    def in_turn(self, jobs: Sequence[Job], by: str = "seconds") -> list[Figures]:
        """`fastest` for jobs that take turns, so that a slow spell of the machine hits them all."""
        best: dict[int, Figures] = {}
        for _ in range(self.repeats):
            for index, (probe, ranks, keywords) in enumerate(jobs):
                if index not in best or not best[index].get("faults"):
                    run = self.once(probe, ranks, **keywords)
                    if index not in best or run.get("faults") or run[by] < best[index][by]:
                        best[index] = run
        return list(best.values())

    def _run(self, command: list[str | Path], ranks: int) -> str | None:
        """Why the command failed, if it did."""
        launcher = (
            [ROOT / "scripts/mpirun", str(ranks)]
            if ranks > 1
            else ["bash", "-c", 'source "$0" && exec "$@"', ROOT / "scripts/settings.sh"]
        )
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        settings = {"PYTHONPATH": path}
        if ranks > 2 * len(os.sched_getaffinity(0)):
            # MPICH's waiting ranks then sleep. That is slower with few ranks to a core.
            settings["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
        # mpiexec passes the signal on to its ranks. In the foreground, Ctrl-C reaches it too.
        limit = ["timeout", "--foreground", "--kill-after=10", str(self.timeout)]
        done = subprocess.run(
            [*limit, *launcher, *command],
            cwd=ROOT,
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
        if done.returncode == 0:
            return None
        print(done.stdout[-4000:], file=sys.stderr)
        if done.returncode == 124:
            return f"not done after {self.timeout:g} s"
        lines = done.stdout.strip().splitlines()
        causes = [line for line in lines if "Error" in line] or lines or ["no output"]
        return f"exit status {done.returncode}: {causes[-1].strip()}"
