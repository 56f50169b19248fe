"""Meshes that would not fit, memory that runs out, and MUMPS's workspace."""

import os
import re
import resource
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.adaptivity import loop
from dolfinx_ddgoal.decomposition import footprint, layout
from dolfinx_ddgoal.runtime import memory
from dolfinx_ddgoal.solvers import petsc

from solver_tools import assert_encloses, case_of, comm, solve_one

GIB = 2**30
# Ends a run at a few hundred MB, should the limit under test fail to.
MAX_DOFS = 100_000
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the limits are read from /proc")


@contextmanager
def address_space(more):
    """Let the last rank map only that many more bytes, and the others 512 MiB."""
    if sys.platform != "linux":
        pytest.skip("the limit is set from /proc")
    before = resource.getrlimit(resource.RLIMIT_AS)
    size = 1024 * int(re.search(r"VmSize:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    size += more if comm.rank == comm.size - 1 else GIB // 2
    if before[0] != resource.RLIM_INFINITY:
        size = min(size, before[0])
    resource.setrlimit(resource.RLIMIT_AS, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def run_out_of_memory():
    """Ask for too much under a real limit: with the estimates, and then without them."""
    case = case_of("gamma")
    solve_one(case, "uy", rtol=1e-3, degree=2)  # A compiler that finds no memory aborts.
    too_fine = {"subdomains": 2, "refine": {1: 4}}
    with address_space(24 * 2**20), pytest.raises(ddg.UnsupportedError, match="ulimit -v"):
        solve_one(case, "uy", **too_fine)

    loop.shortage = layout.shortage = lambda *_: None
    with address_space(20 * 2**20):
        result = solve_one(case, "uy", rtol=1e-11, degree=2, max_dofs=MAX_DOFS)
    assert_encloses(result, *case.references["uy"])
    assert not result.converged
    assert len(result.steps) > 1
    assert "memory ran out" in result.notes[0]
    assert result.u.function_space.dofmap.index_map.size_global * 2 == result.num_dofs

    with address_space(24 * 2**20), pytest.raises(ddg.UnsupportedError, match="memory ran out"):
        solve_one(case, "uy", **too_fine)
    assert_encloses(solve_one(case, "uy"), *case.references["uy"])


@on_linux
@pytest.mark.parametrize("ranks", [1, 2])
def test_under_an_address_space_limit_the_last_interval_comes_back(ranks):
    root = Path(__file__).parents[2]
    launcher = [root / "scripts/mpirun", str(ranks)] if ranks > 1 else []
    script = "import sys; sys.path[:0] = ['tests', 'tests/runtime']\n"
    script += "from test_memory import *; run_out_of_memory()"
    run = subprocess.run(
        [*launcher, sys.executable, "-m", "mpi4py", "-c", script],
        cwd=root,
        env=os.environ,  # without what MPI has added behind Python's back
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.mpi
def test_refinement_stops_before_a_mesh_that_would_not_fit(monkeypatch):
    case = case_of("gamma")
    monkeypatch.setattr(memory, "rooms", lambda: [memory.Room(4 * 2**20, "here", "node")])
    result = solve_one(case, "uy", rtol=1e-9, degree=2, max_dofs=MAX_DOFS)
    assert_encloses(result, *case.references["uy"])
    assert not result.converged
    assert "of memory, and 4 MiB is free here" in result.notes[0]
    # The manual's table gives 9.4 kB for a cell.
    cells = result.u.function_space.mesh.topology.index_map(2).size_global
    assert 0.6 < 1.14 * 9.4e3 * cells / (4 * 2**20) <= 1.01


@pytest.mark.mpi
def test_a_refinement_that_cannot_fit_is_refused_at_once(monkeypatch):
    case = case_of("gamma")
    monkeypatch.setattr(memory, "rooms", lambda: [memory.Room(8 * GIB, "here", "node")])
    assert_encloses(solve_one(case, "uy", subdomains=1, refine={0: 1}), *case.references["uy"])
    started = time.perf_counter()
    figures = r"1.5e\+07 unknowns.* GiB of memory, and 8.0 GiB is free here. Use fewer levels"
    with address_space(GIB // 2), pytest.raises(ddg.UnsupportedError, match=figures):
        solve_one(case, "uy", subdomains=1, refine={0: 7})
    assert time.perf_counter() - started < 30


@pytest.mark.mpi
def test_ranks_share_a_node_but_not_an_address_space(monkeypatch):
    for pool, fits in ((None, True), (f"node {comm.rank}", True), ("node", comm.size == 1)):
        monkeypatch.setattr(memory, "rooms", lambda pool=pool: [memory.Room(1.5 * GIB, "", pool)])
        assert (footprint.shortage(comm, GIB, "about") is None) == fits


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": 1000,
                "job/memory.current": 700,
                "job/memory.stat": "anon 500\ninactive_file 150\nactive_file 50",
                "job/step/memory.max": "max",
                "job/step/memory.current": 600,
            },
        ),
        (
            "4:memory:/outside/the/container",
            {
                "memory/memory.limit_in_bytes": 1000,
                "memory/memory.usage_in_bytes": 700,
                "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 200",
            },
        ),
    ],
    ids=["v2", "v1"],
)
def test_the_limits_of_a_cgroup_are_found(monkeypatch, tmp_path, membership, files):
    files = files | {"self/cgroup": membership, "meminfo": "MemAvailable:  2 kB\nSwapFree: 0 kB"}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert [room.free for room in memory.rooms()] == [2048, 500]


def test_failed_allocations_are_told_from_other_errors():
    assert memory.is_out_of_memory(PETSc.Error(55))
    assert memory.is_out_of_memory(RuntimeError("std::bad_alloc"))
    assert not memory.is_out_of_memory(PETSc.Error(56))
    assert not memory.is_out_of_memory(RuntimeError("Factor is exactly singular"))


def laplacian(n):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))


@contextmanager
def petsc_option(name, value):
    PETSc.Options()[name] = value
    try:
        yield
        assert PETSc.Options().getInt(name) == value
    finally:
        del PETSc.Options()[name]


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["plain", "parallel"])
def test_mumps_gets_more_workspace_when_its_estimate_was_too_small(kind):
    matrix = laplacian(14)
    size = matrix.shape[0]
    ranks = comm if kind == "parallel" else MPI.COMM_SELF
    own = np.array_split(np.arange(size), ranks.size)[ranks.rank]
    exact = np.random.default_rng(0).random((size, 2))
    with ExitStack() as stack, petsc_option("tight_mat_mumps_icntl_14", -60):
        solve = petsc.DirectSolver(stack, ranks, matrix[own], "tight_")
        assert solve._factor.getMumpsIcntl(14) > 0, "the first attempt was meant to fail"
        assert solve((matrix @ exact)[own]) == pytest.approx(exact[own], abs=1e-10)


def test_a_limit_on_the_memory_of_mumps_ends_the_refinement():
    case = case_of("gamma")
    with petsc_option("capped_dirichlet_mat_mumps_icntl_23", 1):
        result = solve_one(
            case, "uy", rtol=1e-11, max_dofs=MAX_DOFS, petsc_options_prefix="capped_"
        )
    assert_encloses(result, *case.references["uy"])
    assert "memory" in result.notes[0]
