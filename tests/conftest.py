"""Lets the same tests run in one process and under mpiexec, on `MPI.COMM_WORLD`."""

import os

# BLAS reads these when it is loaded.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import functools
import gc
import io
import itertools
import random
import shutil
import sys
import tempfile
import time
import traceback
from pathlib import Path

from mpi4py import MPI

import hypothesis
import pytest
from dolfinx import jit

comm = MPI.COMM_WORLD

# The tests have many forms and few cells, so compiling takes longer than assembling.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")
# Another test process may be compiling the same form.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (300, "")

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def shared_folder():
    """An empty temporary folder, the same on every rank."""
    folder = Path(comm.bcast(tempfile.mkdtemp(prefix="ddgoal-") if comm.rank == 0 else None))
    yield folder
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)


class Parallel:
    """Only rank 0 reports, and the first failure on any rank ends the job instead of hanging it."""

    def __init__(self):
        self.stderr = os.dup(2)  # pytest redirects descriptor 2 during each test

    def abort(self, where, text):
        # When all ranks fail, the delay leaves just the report of rank 0.
        time.sleep(min(comm.rank, 3))
        os.write(self.stderr, f"\nFAILED on rank {comm.rank}: {where}\n{text}\n".encode())
        time.sleep(0.3)  # mpiexec drops what it has not yet forwarded
        comm.Abort(1)

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.abort(report.nodeid, f"{report.longreprtext}\n{report.capstdout}")

    pytest_collectreport = pytest_runtest_logreport

    def pytest_runtest_setup(self, item):
        # Hypothesis replays a failing example, which the other ranks would not follow.
        handle = getattr(getattr(item, "obj", None), "hypothesis", None)
        if handle is None:
            return
        test = getattr(handle.inner_test, "unguarded", handle.inner_test)

        @functools.wraps(test)
        def guarded(*args, **kwargs):
            try:
                return test(*args, **kwargs)
            except hypothesis.errors.HypothesisException:
                raise
            except (Exception, pytest.fail.Exception):
                self.abort(item.nodeid, f"{traceback.format_exc()}\nExample: {kwargs}")

        guarded.unguarded = test
        handle.inner_test = guarded


def pytest_addoption(parser):
    parser.addoption(
        "--sample",
        action="store_true",
        help="run a seeded quarter of each test's cases, and at least one",
    )


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    # Workers take the files in this order. With the quick ones last, they finish together.
    items.sort(key=is_of_the_reader)
    if config.getoption("sample"):
        left_out = outside_the_sample(items)
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]


def pytest_collection_finish():
    # The search for leaks collects garbage often, and need not visit all that was imported.
    gc.collect()
    gc.freeze()


def is_of_the_reader(item):
    return item.path.parent.name == "reader"


def outside_the_sample(items):
    left_out = set()
    for name, group in itertools.groupby(items, lambda item: item.originalname):
        cases = list(group)
        random.Random(name).shuffle(cases)
        left_out.update(cases[max(1, len(cases) // 4) :])
    return left_out


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    if comm.size > 1:
        config.pluginmanager.register(Parallel())
    if comm.rank > 0:
        sys.stdout = io.StringIO()  # pytest is about to take this as its terminal
