"""A call leaves behind no communicator, PETSc object or mesh."""

import gc

from mpi4py import MPI

import pytest
from dolfinx import mesh
from petsc4py import PETSc

import dolfinx_ddgoal as ddg
from benchmarks.probes.leaks import MIXTURE, call, census

from solver_tools import case_of, comm, solve_one

pytestmark = [pytest.mark.mpi, pytest.mark.two_ranks]


def gained_by(action):
    """What repeating an action leaves alive. Its first run may fill caches."""
    census()
    action()
    before = census()
    action()
    return {name: count - before[name] for name, count in census().items() if count > before[name]}


def test_calls_leave_nothing_behind():
    def calls():
        for options in (*MIXTURE, {"rtol": 1e-2, "refinement": "nested", "subdomains": 4}):
            call(case_of("cook"), **options)

    assert gained_by(calls) == {}


def test_a_call_that_fails_half_way_leaves_nothing_behind():
    def failing():
        with pytest.raises(ddg.InputError, match="could not set up"):
            call(case_of("cook"), subdomains=4, petsc_options_prefix="leak_")

    PETSc.Options()["leak_coarse_pc_type"] = "none_such"
    try:
        assert gained_by(failing) == {}
    finally:
        del PETSc.Options()["leak_coarse_pc_type"]


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_an_exception_that_frees_a_solved_mesh_leaves_mpi4py_working(tmp_path):
    """In parallel, dolfinx's own compilation of a form already exposes the mesh to this."""
    if comm.size > 1:
        pytest.skip("only one rank is protected")

    def solved():
        case = ddg.gallery.cook(n=2)
        result = solve_one(case, "uy", subdomains=2, refine={1: 1})
        result.save(tmp_path)
        return case, result

    with pytest.raises(ZeroDivisionError):
        print(solved(), gc.collect() / 0)  # the pair is freed with the exception pending


@pytest.mark.parametrize(
    ("kind", "make", "free"),
    [
        ("communicators", comm.Dup, MPI.Comm.Free),
        ("petsc_objects", lambda: PETSc.KSP().create(comm), PETSc.KSP.destroy),
        ("meshes", lambda: mesh.create_unit_square(MPI.COMM_SELF, 1, 1), id),
    ],
    ids=["communicator", "petsc_object", "mesh"],
)
def test_the_census_sees_a_single_leak(kind, make, free):
    if census()[kind] == 0 and kind == "communicators":
        pytest.skip("this MPI library has too many communicators to count them")
    kept = []
    gained = gained_by(lambda: kept.append(make()))
    for item in kept:
        free(item)
    assert gained.get(kind) == 1
