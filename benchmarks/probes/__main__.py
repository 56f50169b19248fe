"""Makes one measurement: `python -m benchmarks.probes MODULE.FUNCTION JSON_KEYWORDS [FILE]`."""

import importlib
import json
import sys
import time
import traceback
from pathlib import Path

from mpi4py import MPI


def main(probe: str, keywords: str, file: str | None = None) -> None:
    """Rank 0 writes the figures as JSON to `file`, or prints them."""
    module, function = probe.split(".")
    measure = getattr(importlib.import_module(f"benchmarks.probes.{module}"), function)
    figures = json.dumps(measure(**json.loads(keywords)), indent=1)
    if MPI.COMM_WORLD.rank == 0:
        (print if file is None else Path(file).write_text)(figures)


try:
    main(*sys.argv[1:])
except Exception:
    if MPI.COMM_WORLD.size == 1:
        raise
    traceback.print_exc()
    time.sleep(0.3)  # mpiexec drops what it has not yet forwarded
    MPI.COMM_WORLD.Abort(1)
