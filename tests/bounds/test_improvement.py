"""The interval for u_D plus a correction of one more degree."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.recovery import displacement

from curved_tools import Body, Manufactured, assert_contains, cheap, integral
from solver_tools import comm


def quadratic(x):
    """It vanishes on x = 0, and has degree 4 on a cell of order 2."""
    return [x[0] * (x[len(x) - 1] + k * x[0]) for k in range(len(x))]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("cell", "order", "scalar"),
    [
        ("triangle", 1, False),
        ("triangle", 2, False),
        ("triangle", 2, True),
        ("tetrahedron", 2, False),
    ],
)
def test_a_correction_that_reaches_the_solution_puts_it_at_the_lower_end(
    cell, order, scalar, monkeypatch
):
    """The compliance exceeds the lower end by the squared error of the displacement."""
    monkeypatch.setattr(displacement, "_LEAST_GAIN", 1e-9)
    monkeypatch.setattr(displacement, "_MOST_ITERATIONS", 500)
    msh = cheap(cell) if order == 2 else mesh.create_unit_square(comm, 3, 3)
    p = Manufactured(msh, 2 * order - 1, scalar)
    parts = quadratic(p.x)
    exact = parts[0] if scalar else ufl.as_vector(parts)
    L = ufl.inner(p.stress(exact), ufl.grad(p.v)) * p.dx

    def density(x):
        steps = 1e-30j * np.eye(p.dim)[:, :, None]
        gradient = np.stack([np.imag(quadratic(x + step)) * 1e30 for step in steps], axis=1)
        return p.energy(gradient[:1] if scalar else gradient)

    value, result = integral(msh, density), ddg.solve(p.a, L, L, bcs=p.bcs)
    assert_contains(result, value)
    unimproved = value - (result.fe_value + result.I_HH1)
    assert 0 < value - result.lower < 0.25 * unimproved


@pytest.mark.mpi
@pytest.mark.parametrize(
    "options", [{}, {"recovery": "eet", "subdomains": 3}, {"refine": {0: 1}, "subdomains": 2}]
)
def test_it_narrows_a_smooth_problem_and_leaves_the_papers_figures(options):
    case = ddg.gallery.holed_plate(order=2)
    result = ddg.solve(case.a, case.L, case.L, bcs=case.bcs, **options)
    tight = ddg.solve(case.a, case.L, case.L, bcs=case.bcs, degree=4)
    assert result.guaranteed and result.lower <= tight.lower and tight.upper <= result.upper
    e, centre = result.forward_error.total, result.fe_value + result.I_HH2
    assert e**2 >= tight.lower - result.fe_value - 2 * result.I_HH1 > 0
    assert centre - e**2 / 2 <= tight.lower
    assert result.half_width < (1 if options else 0.25) * e**2 / 2


def test_a_correction_that_jumps_withdraws_the_guarantee(monkeypatch):
    def broken(mesh, fields):
        w = displacement.correction(mesh, fields)
        w[::2] *= 0.5
        return w

    monkeypatch.setattr("dolfinx_ddgoal.bounds.superposition.correction", broken)
    p = Body(mesh.create_unit_square(comm, 3, 3), 1)
    L = p.v[1] * p.dx
    assert "discontinuous" in ddg.solve(p.a, L, L, bcs=p.clamp()).caveats[0]
