"""Von Mises and principal stresses, against samples of the box and against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from gauge_tools import Manufactured, assert_holds, box, comm, face, von_mises

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import goals
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.goals.invariants import eigenvalue_range

PLACES = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]


def test_an_eigenvalue_stays_in_its_range_all_over_the_box():
    rng = np.random.default_rng(0)
    corners = np.array(list(np.ndindex((3,) * 6))) - 1
    for _ in range(150):
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] if rng.random() < 0.7 else np.eye(3)
        tensor = turn * rng.choice([-1, 0, 1, 1.01, 1.3], 3) @ turn.T
        centre = tensor[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
        radius = 10 ** rng.uniform(-4, 0) * rng.random(6) * (rng.random(6) < 0.8)
        values = np.linalg.eigvalsh((centre + corners * radius)[:, PLACES])[:, ::-1]
        for index in range(3):
            lower, upper = eigenvalue_range(centre, radius, index)
            # The goal adds the round-off of the eigenvalues.
            assert lower - 4e-15 <= values[:, index].min()
            assert values[:, index].max() <= upper + 4e-15


def test_only_the_component_along_the_gradient_counts_to_first_order():
    radius = np.array([1e-6, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4])
    lower, upper = eigenvalue_range(np.array([1.0, 0, 0, 0, 0, 0]), radius, 0)
    assert upper - lower < 2.1e-6


@pytest.mark.mpi
@pytest.mark.parametrize(
    "options", [{"subdomains": 3, "max_iterations": 0}, {"degree": 2, "subdomains": 1}]
)
def test_pure_bending_of_a_free_beam(options):
    msh = mesh.create_rectangle(comm, [(0, -1), (4, 1)], (4, 2))
    _, u, v = displacements(msh, 1)
    law, y = Isotropic.of(msh), ufl.SpatialCoordinate(msh)[1]
    sigma, L = law.stress(v), y * v[0] * face(msh, 0, 4) - y * v[0] * face(msh, 0, 0)
    cells = mesh.locate_entities(msh, 2, lambda x: x[1] < 1e-9)
    below = ufl.dx(1, subdomain_data=mesh.meshtags(msh, 2, cells, 1))
    cases = {
        "zero": (goals.von_mises(sigma, ufl.dx, out_of_plane=0), 0),
        "triple": (goals.principal_stress(sigma, ufl.dx, 1, out_of_plane=0), 0),
        "mises": (goals.von_mises(sigma, below, out_of_plane=0), 0.5),
        "double": (goals.principal_stress(sigma, below, out_of_plane=0), 0),
        "least": (goals.principal_stress(sigma, below, 2, out_of_plane=0), -0.5),
        "given": (goals.von_mises(sigma, below, out_of_plane=2), von_mises(np.diag([-0.5, 0, 2]))),
    }
    wanted = {name: goal for name, (goal, _) in cases.items()}
    wanted["top"] = goals.von_mises(sigma, goals.near((2.2, 1), 0.01), out_of_plane=0)
    results = ddg.solve_goals(law.work(u, v) * ufl.dx, L, wanted, **options)
    for name, (_, exact) in cases.items():
        assert_holds(results[name], exact)
        assert results[name].half_width < 1e-9 or "degree" not in options
    assert results["top"].guaranteed and results["top"].lower < 1 and results["top"].upper > 0.99
    assert results["zero"].lower == 0


def test_bad_arguments_are_refused():
    plane, solid = Manufactured(box(2, 1)), Manufactured(box(3, 1))
    for call, message in (
        (lambda: goals.von_mises(plane.sigma, ufl.dx), "out_of_plane=0 in plane stress"),
        (
            lambda: goals.von_mises(plane.sigma, ufl.dx, out_of_plane=plane.v),
            "a number or a scalar",
        ),
        (lambda: goals.von_mises(solid.sigma, ufl.dx, out_of_plane=0), "only for a 2×2"),
        (lambda: goals.von_mises(solid.v, ufl.dx), "Voigt"),
        (lambda: goals.von_mises(solid.sigma, (0, 0, 0)), r"near\(point, radius\)"),
        (lambda: goals.principal_stress(solid.sigma, ufl.dx, 3), "0 for the largest"),
        (lambda: solid.solve({"goal": goals.von_mises(solid.sigma, ufl.ds)}), "on a boundary"),
    ):
        with pytest.raises(ddg.DDGoalError, match=message):
            call()
