"""`loads.force` and `loads.bearing`, against dolfinx's assembly, statics and closed forms."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.spatial.transform import Rotation

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.regions import boundary_measure, plane, support

from curved_tools import LONG, Body, assert_contains, ring
from solver_tools import comm

TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()


def box(dim):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return Body(create(comm, *[4 - dim] * dim))


class Arch(Body):
    """A ring of radii 1 and 2 between the angles ±2.2, with uneven cells; in 3D, turned."""

    def __init__(self, dim, order=2, cells=9, oval=1.0):
        self.turn = np.eye(2) if dim == 2 else TURN

        def wrap(x):
            angle = 4.4 * (x[1] + 0.15 * x[1] * (1 - x[1])) - 2.2
            circle = (1 + x[0]) * np.array([oval * np.cos(angle), np.sin(angle)])
            return self.turn @ np.vstack([circle, x[2:dim]]) + 3

        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        super().__init__(bent(create(comm, *[1, cells, 1][:dim]), order, wrap))
        self.bore, self.rim = (boundary_measure(self.msh, self.at_radius(r, oval)) for r in (1, 2))

    def at_radius(self, radius, oval=1.0):
        def marker(x):
            own = self.turn.T @ (x[: self.dim] - 3)
            return np.isclose(np.hypot(own[0] / oval, own[1]), radius)

        return marker

    def vector(self, *components):
        return self.turn @ np.array(components[: self.dim])


def resultants(body, L, about):
    """The force and the moment of a form, from dolfinx's vector with a fine rule."""
    fine = {"quadrature_degree": 30}
    form = fem.form(ufl.Form([integral.reconstruct(metadata=fine) for integral in L.integrals()]))
    nodal = fem.assemble_vector(form).array.reshape(-1, body.dim)
    nodal = np.pad(nodal, ((0, 0), (0, 3 - body.dim)))
    arms = body.V.tabulate_dof_coordinates() - np.pad(about, (0, 3 - body.dim))
    return comm.allreduce(nodal.sum(0))[: body.dim], comm.allreduce(np.cross(arms, nodal).sum(0))


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
def test_a_force_has_its_resultants_on_curved_facets(dim):
    body, force, at = Arch(dim, cells=5), np.array([3.0, -2, 5])[:dim], np.array([7.0, 1, -4])[:dim]
    couple = np.array([1.0, 2, -3]) * [dim == 3, dim == 3, 1]
    L = ddg.loads.force(body.v, body.rim, force, at=at, moment=couple if dim == 3 else couple[2])
    found = resultants(body, L, at)
    assert found[0] == pytest.approx(force, abs=1e-10)
    assert found[1] == pytest.approx(couple, abs=1e-10)


@pytest.mark.parametrize("kind", ["dx", "dS"])
def test_a_force_may_act_in_cells_and_on_inner_facets(kind):
    body = box(2)
    L = ddg.loads.force(body.v, ufl.Measure(kind), (1, 2, 0), at=(0, 3))
    assert np.concatenate(resultants(body, L, (0, 3))) == pytest.approx([1, 2, 0, 0, 0], abs=1e-12)


def test_a_couple_needs_no_force():
    body = box(2)
    L = ddg.loads.force(body.v, ufl.ds, (0, 0), moment=2)
    assert np.concatenate(resultants(body, L, (0, 3))) == pytest.approx([0, 0, 0, 0, 2], abs=1e-12)


@pytest.mark.mpi
def test_a_couple_and_a_pull_give_the_stress_of_a_beam():
    body = box(2)
    ends = [boundary_measure(body.msh, plane(0, side)) for side in (0, 1)]
    left = ddg.loads.force(body.v, ends[0], (-2, 0), moment=0.5)
    L = left + 2 * ddg.loads.force(body.v, ends[1], (1, 0), at=(9, 0.75))
    result = ddg.solve(body.a, L, L, quiet=True)
    # F² / EA + M² / EI.
    assert_contains(result, 2**2 + 12 * 0.5**2)
    assert result.half_width < 1e-9
    assert dict(result.description)["loads"] == (
        "a force of (-2, 0) on ds(1), through its centroid, with a couple of 0.5; "
        "plus 2 × a force of (1, 0) on ds(1), through (9, 0.75)"
    )


@pytest.mark.parametrize(
    ("dim", "order", "face"),
    [(2, 1, "bore"), (2, 2, "rim"), pytest.param(3, 2, "bore", marks=pytest.mark.mpi)],
)
def test_a_bearing_load_passes_through_the_axis_with_its_resultant(dim, order, face):
    body = Arch(dim, order)
    force = body.vector(5, 1, 1e-3) * (1 if face == "bore" else -1)
    L = ddg.loads.bearing(body.v, getattr(body, face), force)
    found, moment = resultants(body, L, [3] * dim)
    # dolfinx's rule does not know of the kink.
    assert found == pytest.approx(force, abs=5e-4)
    assert moment @ (TURN[:, 2] if dim == 3 else [0, 0, 1]) == pytest.approx(0, abs=1e-12)


@pytest.mark.mpi
def test_the_support_takes_exactly_the_bearing_load():
    body = Arch(2)
    L, bcs = ddg.loads.bearing(body.v, body.bore, (5, 1)), [support(body.V, body.at_radius(2))]
    goals = {str(k): ddg.goals.reaction(body.a, L, body.uh, body.rim, k, bcs=bcs) for k in (0, 1)}
    results = ddg.solve_goals(body.a, L, goals, bcs=bcs, u=body.uh, quiet=True)
    for result, exact in zip(results.values(), (-5, -1), strict=True):
        assert result.guaranteed
        assert [result.lower, result.upper] == pytest.approx([exact] * 2, abs=1e-8)
    words = dict(results["0"].description)["loads"]
    assert words == "a bearing load of (5, 1) on ds(1), the hole of radius 1 about (3, 3)"


@pytest.mark.mpi
def test_the_resultants_hold_on_cells_that_move_onto_the_shape():
    def onto_circles(x):
        radius = np.hypot(x[0] - 3, x[1] - 3)
        nearest = np.where(radius < 1.1, 1, np.where(radius > 1.9, 2, radius))
        return np.vstack([3 + (x[:2] - 3) * nearest / radius, x[2:]])

    body = Arch(2, order=1)
    L = ddg.loads.bearing(body.v, body.bore, (5, 1))
    L += ddg.loads.force(body.v, body.bore, (0, 2), at=(7, 3))
    bcs = [support(body.V, body.at_radius(2))]
    given = body.a, L, body.uh, body.rim
    goals = {
        "force": ddg.goals.reaction(*given, 1, bcs=bcs),
        "moment": ddg.goals.reaction_moment(*given, about=(3, 3), bcs=bcs),
    }
    results = ddg.solve_goals(body.a, L, goals, bcs=bcs, u=body.uh, shape=onto_circles, quiet=True)
    assert results["force"].value == pytest.approx(-3, abs=1e-8)
    assert_contains(results["moment"], -8)


def test_the_bearing_pressure_is_a_cosine_that_dolfinx_solves_for():
    body = Arch(2, cells=24)
    L, bcs = ddg.loads.bearing(body.v, body.bore, (np.pi, 0)), [support(body.V, body.at_radius(2))]
    by_hand = -2 * ufl.max_value(body.x[0] - 3, 0) * ufl.dot(body.n, body.v) * body.bore
    direct = {"petsc_options": {"pc_type": "lu"}, "petsc_options_prefix": "bearing_"}
    ours, theirs = (LinearProblem(body.a, f, bcs=bcs, **direct).solve() for f in (L, by_hand))
    assert ours.x.array == pytest.approx(theirs.x.array, abs=2e-3)


@pytest.mark.mpi
def test_bad_input_is_refused_by_name():
    body, quarter, solid, oval = box(2), Body(ring()), Arch(3), Arch(2, oval=1.1)
    v, end, none = body.v, body.side(0), boundary_measure(body.msh, plane(0, 7))
    bore = boundary_measure(quarter.msh, lambda x: np.hypot(*x[:2]) < 1.01)
    force, bearing = ddg.loads.force, ddg.loads.bearing
    for call, words in [
        (lambda: force(v, none, (1, 0)), "no boundary facet has tag 1"),
        (lambda: bearing(v, none, (1, 0)), "no boundary facet has tag 1"),
        (lambda: force(v, 1, (1, 0)), "Pass a measure"),
        (lambda: force(v, bore, (1, 0)), "another mesh"),
        (lambda: force(body.uh, end, (1, 0)), "Pass the test function"),
        (lambda: force(Body(body.msh, scalar=True).v, end, (1, 0)), "needs a displacement"),
        (lambda: force(v, end, 5), "Pass 2 finite numbers"),
        (lambda: force(v, end, (1, 0, 2)), "Pass 2 finite numbers"),
        (lambda: force(v, end, (1, 0), at=(np.nan, 0)), "`at` is"),
        (lambda: force(v, end, (1, 0), moment=(1, 0)), "In 2D pass one number"),
        (lambda: force(solid.v, solid.rim, (1, 0, 0), moment=2), "Pass 3 finite numbers"),
        (lambda: force(v, end, fem.Constant(body.msh, (1.0, 0.0))), "multiply the form"),
        (lambda: bearing(v, ufl.dx, (1, 0)), "acts on the boundary"),
        (lambda: bearing(v, end, (1, 0)), "is not round"),
        (lambda: bearing(v, ufl.ds, (1, 0)), "is not round"),
        (lambda: bearing(oval.v, oval.bore, (1, 0)), "is not round"),
        (lambda: bearing(solid.v, solid.bore, solid.vector(1, 0, 0.1)), "no radial pressure"),
        (lambda: bearing(quarter.v, bore, (-1, -1)), "does not cover"),
        (lambda: bearing(quarter.v, bore, (1, 0)), "does not cover"),
    ]:
        with pytest.raises(ddg.InputError, match=re.escape(words)):
            call()


@pytest.mark.skipif(not LONG, reason="takes a minute")
@pytest.mark.mpi
def test_the_compliance_of_the_lifted_bracket(tmp_path):
    pytest.importorskip("gmsh")
    case = ddg.gallery.lifting_bracket(comm.bcast(tmp_path) / "bracket.step", comm=comm)
    L = ddg.loads.bearing(ufl.TestFunction(case.V), case.pin, (0, 0, 10e3))
    result = ddg.solve(case.a, L, L, bcs=case.bcs, shape=case.shape, quiet=True)
    # By NGSolve, for the true shape.
    assert_contains(result, 188.91)
