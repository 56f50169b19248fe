"""Cells that are too curved or too thin are split, in few cells and with their shape kept."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.decomposition.tearing import tear
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.mesh.distortion import Distortion
from dolfinx_ddgoal.mesh.refinement import refine
from dolfinx_ddgoal.mesh.splitting import split_distorted
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.reader import read_model
from dolfinx_ddgoal.recovery.stars import passes

from curved_tools import Body, assert_contains, integral, one_cell
from solver_tools import comm

CORNERS = np.vstack([np.zeros(3), np.eye(3)])
NODES = np.vstack([CORNERS, CORNERS[[[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]]].mean(axis=1)])


def cells_of(msh):
    b = Body(msh)
    return read_model(b.a, 0, []).cells


def coupling(cells):
    found = Distortion.of(Maps.of(cells.x, cells.bend), cells.physics).coupling
    return max(comm.allgather(found.max(initial=0.0)))


@pytest.mark.mpi
def test_a_cusp_is_peeled_without_its_neighbours_multiplying():
    """One edge at the centre of a cube's face leaves almost along a facet of the next cell."""

    def dent(x):
        return x + np.outer([0, 0.124, 0], np.all(np.isclose(x.T, (0.75, 0.5, 0)), axis=1))

    msh = bent(mesh.create_unit_cube(comm, 2, 2, 2), 2, dent)
    cells = cells_of(msh)
    assert coupling(cells) > 50
    fine = split_distorted(comm, cells)[0]
    assert coupling(fine) <= 0.9
    assert comm.allreduce(len(fine)) < 400
    points, weights = polynomials.quadrature(3, 3)
    volume = np.sum(Maps.of(fine.x, fine.bend).density(points) @ weights)
    assert comm.allreduce(volume) == pytest.approx(1, rel=1e-12)
    # A hanging vertex would leave inner facets unmatched.
    outer = Geometry.of(fine.x).areas[~Facets(comm, fine.vertices).inner]
    assert comm.allreduce(outer.sum()) == pytest.approx(6, rel=1e-12)


def thin_ring(thickness, layers=1, cell="triangle"):
    def wrap(x):
        return (1 + thickness * x[0]) * np.array(
            [np.cos(np.pi / 2 * x[1]), np.sin(np.pi / 2 * x[1])]
        )

    return bent(mesh.create_unit_square(comm, layers, 4, mesh.CellType[cell]), 2, wrap)


@pytest.mark.mpi
def test_a_thin_ring_is_cut_only_along_the_curve():
    """Halving every edge takes 16 times the cells for a quarter of the thickness."""
    counts = []
    for thickness in (1 / 100, 1 / 400):
        msh = thin_ring(thickness, layers=2)
        cells = cells_of(msh)
        fine = split_distorted(comm, cells)[0]
        counts.append(comm.allreduce(len(fine)))
        assert coupling(fine) <= 0.6 and np.all(np.diff(fine.vertices) > 0)
        points, weights = polynomials.quadrature(2, 2)
        volume = np.sum(Maps.of(fine.x, fine.bend).density(points) @ weights)
        assert comm.allreduce(volume) == pytest.approx(integral(msh), rel=1e-11)
        skins = [Geometry.of(c.x).areas[~Facets(comm, c.vertices).inner] for c in (cells, fine)]
        assert comm.allreduce(skins[1].sum()) == pytest.approx(comm.allreduce(skins[0].sum()))
    assert counts[1] < 2.5 * counts[0]


def test_a_sliced_ring_is_certified():
    b = Body(thin_ring(1 / 100))
    L = b.n[0] * b.v[0] * ufl.ds
    result = ddg.solve(b.a, L, L)
    assert_contains(result, integral(b.msh))
    assert result.half_width < 1e-2 * result.value


def test_past_the_budget_the_refusal_names_the_cures():
    """With 6 cells to a turn, this pipe would need over 100,000 cells."""
    msh = ddg.gallery.elbow(1).msh
    with pytest.raises(ddg.InputError, match=r"near \(.*4,108 cells.*ddg\.mend.*shape="):
        split_distorted(comm, cells_of(msh))
    ddg.mend(msh)
    assert comm.allreduce(len(split_distorted(comm, cells_of(msh))[0])) == 36


def test_a_swamped_bound_is_not_refined_and_names_the_cures():
    x = NODES @ np.array([[1, 0, 0], [0, 1, 0], [0.9, 0.8, 1e-3]])
    x[4:] += 0.03 * np.random.default_rng(0).uniform(-1, 1, (6, 3)) @ x[1:4]
    b = Body(one_cell(x))
    L = b.n[2] * b.v[2] * ufl.ds
    result = ddg.solve(b.a, L, L, rtol=0.1, max_dofs=5000)
    assert_contains(result, integral(b.msh))
    assert len(result.steps) == 1 and not result.converged
    assert any("ddg.mend" in note and "shape=" in note for note in result.notes)
    ddg.mend(b.msh)
    result = ddg.solve(b.a, L, L)
    assert result.half_width < 1e-3 * result.value


@pytest.mark.parametrize("seed", [0, 8])
def test_nested_refinement_keeps_the_cells_tame(seed):
    """A child of another shape may be more curved than its parent, as the bound sees it."""
    bend = np.pad(0.07 * np.random.default_rng(seed).uniform(-1, 1, (6, 3)), [(4, 0), (0, 0)])
    cells = split_distorted(comm, cells_of(one_cell((NODES + bend) * [1, 0.3, 3])))[0]
    marked = np.arange(len(cells)) == 0
    assert coupling(cells) <= 0.9 and coupling(refine(comm, cells, marked)[0]) > 1
    assert coupling(tear(comm, cells, at_materials=False).refined(marked).cells) <= 0.9


def test_a_nested_refinement_of_such_cells_is_certified():
    bend = np.pad(0.07 * np.random.default_rng(8).uniform(-1, 1, (6, 3)), [(4, 0), (0, 0)])
    b = Body(one_cell((NODES + bend) * [1, 0.3, 3]))
    L = b.n[0] * b.v[0] * ufl.ds
    assert_contains(ddg.solve(b.a, L, L, refine={0: 1}), integral(b.msh))


def test_the_compiled_push_is_the_congruence():
    rng, physics = np.random.default_rng(0), Physics(3, 3)
    J, tau = rng.normal(size=(4, 3, 3, 5)), rng.normal(size=(4, 2, 6, 5))
    plain = np.einsum("cqef,ckfq->ckeq", physics.push(np.moveaxis(J, 3, 1)), tau)
    np.testing.assert_allclose(physics.pushed(J, tau), plain, atol=1e-13)


def test_a_bent_sliver_leaves_the_interval_narrow():
    """Under a unit tension, the compliance is the volume."""
    x = NODES @ np.array([[1, 0, 0], [0, 1, 0], [0.9, 0.8, 1e-4]])
    x[9, 2] += 4e-6
    b = Body(one_cell(x))
    tension, varying = b.n[0] * b.v[0] * ufl.ds, b.x[0] ** 2 * b.v[0].dx(0) * b.dx
    assert_contains(ddg.solve(b.a, tension, tension), integral(b.msh))
    result = ddg.solve(b.a, varying, varying)
    assert result.guaranteed and 0 < result.forward_error.total**2 / 2 < 0.012 * result.value
    # So thin a plate bends under round-off, whose estimate adds as much again.
    assert result.half_width < 0.024 * result.value


def test_a_sampled_sweep_does_not_overlook_slivers(monkeypatch):
    msh = mesh.create_unit_cube(comm, 4, 4, 4)
    x = msh.geometry.x
    x[(np.abs(x[:, :2] - 0.5).max(axis=1) < 0.3) & np.isclose(x[:, 2], 0.75), 2] = 0.999
    b = Body(msh)
    L, errors = b.x[0] ** 2 * b.v[2] * b.dx, []
    for many_cells in (0, np.inf):
        monkeypatch.setattr(passes, "_MANY_CELLS", many_cells)
        errors.append(ddg.solve(b.a, L, L, bcs=b.clamp()).forward_error.total)
    assert errors[0] < 1.1 * errors[1]
