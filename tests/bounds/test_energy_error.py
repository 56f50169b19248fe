"""The bound for a solution that the user already has."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg

from solver_tools import block, case_of, comm, integral, plain_solution

pytestmark = pytest.mark.mpi


def true_error(case, u):
    energy = integral(ufl.action(ufl.action(case.a, u), u))
    return np.sqrt(
        case.references["compliance"].value - 2 * integral(ufl.action(case.L, u)) + energy
    )


@pytest.mark.parametrize("scale", [1.0, 0.9, 0.0], ids=["converged", "rough", "zero"])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_bound_is_above_the_true_error_and_close(degree, scale):
    case = case_of("gamma", degree)
    u = plain_solution(case)
    u.x.array[:] *= scale
    before = u.x.array.copy()
    found = ddg.energy_error(case.a, case.L, u, bcs=case.bcs)
    assert found.guaranteed
    assert 1 <= found.bound / true_error(case, u) <= 1.3
    squares = found.cell_error**2 / ufl.CellVolume(case.msh) * ufl.dx
    assert integral(squares) == pytest.approx(found.bound**2)
    assert np.array_equal(u.x.array, before)


def test_a_solution_on_quadrilaterals():
    quads = mesh.create_unit_square(comm, 6, 6, mesh.CellType.quadrilateral)
    case = block(None, msh=quads)
    u = plain_solution(case)
    exact = ddg.solve(case.a, case.L, case.L, bcs=case.bcs, degree=3, rtol=1e-4, quiet=True)
    error = np.sqrt(exact.upper - integral(ufl.action(case.L, u)))
    found = ddg.energy_error(case.a, case.L, u, bcs=case.bcs)
    assert found.guaranteed
    assert 1 <= found.bound / error <= 1.3


def test_a_solution_that_misses_its_supports_is_not_guaranteed():
    case = case_of("gamma")
    u = fem.Function(case.V)
    u.x.array[:] = plain_solution(case).x.array + 1e-3
    found = ddg.energy_error(case.a, case.L, u, bcs=case.bcs)
    assert not found.guaranteed
    assert "misses the prescribed values" in found.caveats[0]
