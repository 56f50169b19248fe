"""Reactions on sliding supports and on springs, and gauges beside sliding faces."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.elasticity import Isotropic
from dolfinx_ddgoal.gallery.regions import boundary_measure, plane

from curved_tools import Body, integral
from sliding_tools import Tube, sliding, turned_plate
from solver_tools import comm

pytestmark = pytest.mark.mpi


def assert_gives(body, a, L, bcs, expected, width=1e-6):
    """For `{name: (goal, exact value)}`."""
    goals = {name: goal for name, (goal, _) in expected.items()}
    for name, result in ddg.solve_goals(a, L, goals, bcs=bcs, u=body.uh).items():
        assert result.guaranteed, name
        assert result.lower <= expected[name][1] <= result.upper, name
        assert result.half_width < width, name


def test_each_face_of_a_vee_block_has_its_share():
    """A rhombus of area 1 rests on faces whose normals are (±2, 1) / √5."""
    corners = np.array([[0.5, -0.5], [1.0, 1.0]])
    body = Body(bent(mesh.create_unit_square(comm, 2, 2), 1, lambda x: corners @ x))
    right, left = (
        boundary_measure(body.msh, lambda x, s=s: np.isclose(x[1], s * x[0])) for s in (2, -2)
    )
    bcs, L = [sliding(right), sliding(left)], -body.v[1] * body.dx
    expected = {
        f"{name} {axis}": (ddg.goals.reaction(body.a, L, body.uh, face, axis, bcs=bcs), value)
        for name, face, push in [("right", right, -1.0), ("left", left, 1.0)]
        for axis, value in enumerate([push, 0.5])
    }
    assert_gives(body, body.a, L, bcs, expected, width=0.5)
    with pytest.raises(ddg.UnsupportedError, match="touches another"):
        ddg.goals.reaction_moment(body.a, L, body.uh, left, (1, 1), bcs=bcs)
    with pytest.raises(ddg.InputError, match="No condition fixes"):
        ddg.goals.reaction(body.a, L, body.uh, right, (1, 2), bcs=bcs)


def test_a_sleeve_takes_the_force_and_no_torque():
    tube = Tube()
    bcs, L = [sliding(tube.sleeve)], ufl.dot(tube.x, tube.v) * tube.dx
    force = [integral(tube.msh, lambda x, k=k: x[k]) for k in (0, 1)]
    given = tube.a, L, tube.uh, tube.sleeve
    expected = {
        "force": (ddg.goals.reaction(*given, 0, bcs=bcs), -force[0]),
        "moment": (ddg.goals.reaction_moment(*given, (1, 0), bcs=bcs), force[1]),
    }
    assert_gives(tube, tube.a, L, bcs, expected, width=0.02)
    with pytest.raises(ddg.InputError, match="No condition fixes"):
        ddg.goals.reaction_moment(*given, (0, 0), bcs=bcs)


def test_a_bed_of_springs_and_its_parts():
    body = Body(mesh.create_unit_square(comm, 2, 2))
    a, L = body.a + 100 * body.u[1] * body.v[1] * body.side(1), -body.v[1] * body.dx
    half = boundary_measure(body.msh, lambda x: (x[1] < 1e-9) & (x[0] < 0.6))
    given = a, L, body.uh
    expected = {
        "all": (ddg.goals.reaction(*given, body.side(1), 1, bcs=[]), 1.0),
        "moment": (ddg.goals.reaction_moment(*given, body.side(1), (0, 0), bcs=[]), 0.5),
    }
    assert_gives(body, a, L, [], expected)
    # Between two walls, the bed is pressed evenly.
    walls = [sliding(boundary_measure(body.msh, lambda x: np.abs(x[0] - 0.5) > 0.49))]
    expected = {"half": (ddg.goals.reaction(*given, half, 1, bcs=walls), 0.5)}
    assert_gives(body, a, L, walls, expected, width=1e-4)
    with pytest.raises(ddg.UnsupportedError, match="far ends"):
        ddg.goals.reaction(a, L + body.v[1] * half, body.uh, half, 1, bcs=[])
    with pytest.raises(ddg.UnsupportedError, match="far ends"):
        ddg.goals.reaction(a, L + body.v[1] * half, body.uh, half, 1, bcs=[sliding(half, (1, 1))])


def test_the_flux_through_a_robin_face():
    body = Body(mesh.create_unit_square(comm, 2, 2), scalar=True)
    face = boundary_measure(body.msh, plane(0, 1))
    a, L, bcs = body.a + 3 * body.u * body.v * face, 3 * 8 * body.v * face, body.clamp()
    expected = {
        "in": (ddg.goals.reaction(a, L, body.uh, face, bcs=bcs), 6.0),
        "out": (ddg.goals.reaction(a, L, body.uh, body.side(0), bcs=bcs), -6.0),
    }
    assert_gives(body, a, L, bcs, expected)


def test_a_sliding_plane_is_a_plane_of_symmetry():
    plain, (turned, turn) = ddg.gallery.holed_plate(3, comm=comm), turned_plate(2, n=3)
    found = []
    for case, point in (plain, (0, 1)), (turned, turn[:, 1]):
        stress = Isotropic.of(case.msh).stress(ufl.TestFunction(case.V))
        goals = {
            "gauge": ddg.goals.von_mises(stress, ddg.goals.on_surface(point, 0.1), out_of_plane=0),
            "spot": ddg.goals.hot_spot(stress, radius=0.1, out_of_plane=0),
            "peak": ddg.goals.peak_stress(stress, share=0.01, out_of_plane=0),
        }
        found.append(ddg.solve_goals(case.a, case.L, goals, bcs=case.bcs, degree=3))
        assert np.allclose(found[-1]["spot"].location[:2], point, atol=1e-3)
    for name, result in found[1].items():
        assert result.guaranteed
        assert result.value == pytest.approx(found[0][name].value, abs=0.2 * result.half_width)
        assert result.half_width == pytest.approx(found[0][name].half_width, rel=0.3)
        assert len(result.notes) == len(found[0][name].notes)


def test_a_gauge_on_a_sliding_face_is_refused():
    tube = Tube()
    gauge = ddg.goals.on_surface(tube.wrap(np.array([[1.0], [0.5]]))[:, 0], 0.1)
    with pytest.raises(ddg.InputError, match="support"):
        ddg.solve(
            tube.a,
            tube.L,
            ddg.goals.von_mises(tube.stress(tube.v), gauge, out_of_plane=0),
            bcs=tube.bcs,
        )
