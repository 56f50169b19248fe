"""Plain dolfinx solutions of the gallery's problems approach the references."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.errors import InputError

pytestmark = pytest.mark.mpi


def integrate(case, form):
    return case.msh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def plain_values(case):
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options=options, petsc_options_prefix="gallery_"
    )
    u = problem.solve()
    return {name: integrate(case, ufl.action(goal, u)) for name, goal in case.goals.items()}


@pytest.mark.parametrize(
    ("name", "coarse", "fine", "rtol"),
    [
        ("gamma", 4, 16, 2e-2),
        ("cook", 8, 32, 1e-3),
        ("bracket3d", 2, 5, 2e-2),
        ("poisson_l", 4, 16, 1e-3),
        ("square", 12, 48, 1e-4),
        ("crack", 0.5, 0.1, 5e-2),
    ],
)
def test_solutions_approach_the_references(name, coarse, fine, rtol):
    if name == "crack":
        pytest.importorskip("gmsh")
    build = getattr(gallery, name)
    case = build(fine)
    before, after = plain_values(build(coarse)), plain_values(case)
    assert case.references.keys() == case.goals.keys()
    for goal, (exact, _) in case.references.items():
        assert after[goal] == pytest.approx(exact, rel=rtol), goal
        assert abs(after[goal] - exact) < 0.6 * abs(before[goal] - exact), goal


@pytest.mark.parametrize("centre", [(0.3, -1.7), (-0.95, 0), (1, -1)])
def test_square_meshes_its_region_anywhere(centre):
    case = gallery.square(24, centre)
    assert plain_values(case)["eyy"] == pytest.approx(case.references["eyy"].value, rel=1e-2)
    stretch = fem.Function(case.V)
    stretch.interpolate(lambda x: np.array([0 * x[0], x[1]]))
    assert integrate(case, ufl.action(case.goals["eyy"], stretch)) == pytest.approx(1, rel=1e-11)


def test_both_faces_of_the_crack_are_boundary():
    pytest.importorskip("gmsh")
    case = gallery.crack()
    holes = 32 * np.sin(np.pi / 16) * (1 + 0.5)
    assert integrate(case, 1 * ufl.ds(case.msh)) == pytest.approx(32 + holes + 2 * 1.5, rel=1e-12)


def test_thermal_strip_bends_as_timoshenko_predicts():
    moduli = 70 / 210
    curvature = 24 * (23e-6 - 12e-6) * 100 / (2 * (14 + moduli + 1 / moduli))
    assert plain_values(gallery.thermal_strip())["uy"] == pytest.approx(
        curvature * 20**2 / 2, rel=0.05
    )


@pytest.mark.parametrize(
    ("name", "nominal"),
    [
        ("inclusion", 1.0),
        ("notched_plate", 100e6 * 0.1 / 0.08),
        ("orthotropic", 19.3e3 * 0.1 / 80),  # the modulus at 30° times the mean strain
    ],
)
def test_stress_concentrates_above_the_nominal(name, nominal):
    assert nominal < plain_values(getattr(gallery, name)())["sxx"] < 2.5 * nominal


def test_only_the_default_membrane_has_a_reference():
    assert not gallery.cook(2, nu=0.4999, plane_strain=True).references


def test_tags_follow_the_midpoints():
    case = gallery.gamma()
    dx = ufl.Measure("dx", case.msh, subdomain_data=case.tags(lambda x: 1 + (x[0] > 1)))
    assert integrate(case, 1 * dx(2)) == pytest.approx(3)


def test_meshes_that_miss_the_goal_are_refused():
    with pytest.raises(InputError, match="multiple of 4"):
        gallery.gamma(6)
    with pytest.raises(InputError, match="leaves the square"):
        gallery.square(centre=(3, 0))
