"""Ranks that wait inside a library for one that has failed do not wait for ever."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
from mpi4py import MPI
from dolfinx_ddgoal.parallel import failures

failures.STRANDED_SECONDS = 0.2
with failures.together(MPI.COMM_WORLD), failures.library_call(MPI.COMM_WORLD):
    MPI.COMM_WORLD.allreduce(1 / MPI.COMM_WORLD.rank)
"""


def test_the_rank_that_failed_shows_why_and_aborts_the_job():
    root = Path(__file__).parents[2]
    run = subprocess.run(
        [root / "scripts/mpirun", "2", sys.executable, "-c", SCRIPT],
        cwd=root,
        env=os.environ,  # without what MPI has added behind Python's back
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
        start_new_session=True,  # the launcher ends an aborted job by process group
    )
    assert run.returncode != 0
    assert "ZeroDivisionError" in run.stderr
    assert "Rank 0 raised this" in run.stderr
