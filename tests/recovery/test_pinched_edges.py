"""A solid, or one of its subdomains, that touches itself along an edge whose ends it surrounds."""

from functools import cache

import numpy as np
import pytest
from dolfinx import mesh

from dolfinx_ddgoal.mesh.numbering import fans_over_ranks
from dolfinx_ddgoal.mesh.refinement import refine
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.reader import read_model

from solver_tools import assert_encloses, block, comm, solve_one

pytestmark = pytest.mark.mpi


def diagonal_cubes(x):
    """Two cubes in the middle layer of a 3×3×3 grid that have only an edge in common."""
    i, j, k = np.floor(3 * x)
    return (k == 1) & (i + j == 1)


@cache
def cube(has_voids):
    msh = mesh.create_unit_cube(comm, 3, 3, 3)
    if has_voids:
        cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
        solid = ~diagonal_cubes(mesh.compute_midpoints(msh, 3, cells).T)
        msh = mesh.create_submesh(msh, 3, cells[solid])[0]
    case = block(None, dim=3, degree=2, msh=msh)
    return case, solve_one(case, "ux", degree=3, subdomains=1)


def across_the_edge(x):
    """Four subdomains around that edge, two on each side of it."""
    return (x[0] < x[1]) + 2 * (x[0] + x[1] > 2 / 3)


@pytest.mark.parametrize(
    ("has_voids", "subdomains", "options"),
    [
        (False, diagonal_cubes, {"refine": {0: 1}, "degree": 1}),
        (False, diagonal_cubes, {"recovery": "eet"}),
        (True, across_the_edge, {"enrich": {0: 3}}),
        (True, across_the_edge, {"refine": {0: 1}, "method": "feti"}),
        (True, across_the_edge, {"recovery": "eet"}),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_the_guarantee_stands(has_voids, subdomains, options):
    case, finer = cube(has_voids)
    result = solve_one(case, "ux", subdomains=case.tags(subdomains), **options)
    assert_encloses(result, finer.value, finer.half_width)


def test_halving_the_edge_makes_no_joint_at_a_point():
    case = cube(True)[0]
    cells = read_model(case.a, case.L, [], bcs=case.bcs).cells
    fine = refine(comm, cells, np.ones(len(cells), dtype=bool))[0]
    label = fans_over_ranks(Facets(comm, fine.vertices))[1]

    def distinct(values):
        return len(np.unique(np.concatenate(comm.allgather(values)), axis=0))

    assert distinct(fine.vertices.ravel()) == distinct(label) == distinct(fine.x.reshape(-1, 3)) + 1
