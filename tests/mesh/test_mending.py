"""Bad cells are made mild by small moves, on which neighbours and ranks agree."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import mesh

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.mesh.mending import mild_bends
from dolfinx_ddgoal.mesh.splitting import split_distorted
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.reader import read_model

from curved_tools import Body
from solver_tools import comm


def box(dim):
    return mesh.create_unit_square(comm, 4, 4) if dim == 2 else mesh.create_unit_cube(comm, 3, 3, 2)


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "order"), [(2, 2), (2, 4), (3, 2), (3, 3)])
def test_wild_bends_become_mild_and_stay_continuous(dim, order):
    cells = read_model(Body(box(dim)).a, 0, []).cells
    x = polynomials.nodes(dim, order) @ cells.x
    wild = 0.3 * np.sin(23 * np.roll(x, 1, axis=2) + 9 * x) * (x[..., :1] < 0.3)
    wild -= polynomials.nodes(dim, order) @ wild[:, : dim + 1]
    bend = mild_bends(comm, cells.vertices, cells.x, wild)
    assert len(split_distorted(comm, replace(cells, bend=bend))[0]) == len(cells)
    facets, on_sides = Facets(comm, cells.vertices), bend[:, polynomials.facet_nodes(dim, order)]
    assert np.abs(facets.across(on_sides) - on_sides)[facets.inner].max(initial=0) < 1e-13
    assert comm.allreduce(bend.any()) and not bend[cells.x[..., 0].min(axis=1) > 0.6].any()
    assert np.array_equal(mild_bends(comm, cells.vertices, cells.x, bend), bend)
