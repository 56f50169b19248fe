"""The moment of a reaction, against the integral of the exact traction."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from gauge_tools import Manufactured, assert_holds, box, face, roller, stress

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import goals
from dolfinx_ddgoal.gallery.regions import boundary_facets, boundary_measure, plane

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
NODES, WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "order", "axis"), [(2, 1, None), (2, 2, None), (3, 1, (1, 2, 2))])
def test_the_moment_on_a_lone_support(dim, order, axis):
    problem, about = Manufactured(box(dim, 4 - dim, order)), np.array([0.3, -2, 0.7])[:dim]
    x = np.reshape(np.meshgrid([0], *[NODES] * (dim - 1)), (dim, -1))
    weights = WEIGHTS if dim == 2 else np.outer(WEIGHTS, WEIGHTS).ravel()
    arm = np.pad(x.T - about, ((0, 0), (0, 3 - dim)))
    exact = (
        weights @ np.cross(arm, -stress(x)[:, 0].T) @ (np.divide(axis, 3) if axis else (0, 0, 1))
    )
    # This load does not act on the support, whose reaction is then the whole traction.
    clamp, n = face(problem.msh, 0, 0), ufl.FacetNormal(problem.msh)
    problem.L -= ufl.dot(problem.exact_stress * n, problem.v) * clamp
    goal = goals.reaction_moment(
        problem.a, problem.L, problem.uh, clamp, about, axis, bcs=problem.bcs
    )
    result = problem.solve({"moment": goal})["moment"]
    assert_holds(result, exact)
    # The adjoint solution is exact, but on curved cells its stress is not in the stress space.
    assert result.half_width < (1e-9 if order == 1 else 1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{}, {"subdomains": 3, "max_iterations": 0, "method": "feti"}])
def test_the_moment_on_one_of_two_curved_supports(options):
    problem = Manufactured(box(2, 2, 2), degree=2)
    msh, V, gradient = problem.msh, problem.V, np.array([[1.0, 2.0], [0.5, -3.0]])
    bottom, top = (lambda x, y=y: np.isclose(x[1] - 0.2 * x[0] ** 2, y) for y in (0, 1))
    given = fem.Function(V)
    given.interpolate(lambda x: gradient @ x[:2])
    facets = np.union1d(boundary_facets(msh, bottom), boundary_facets(msh, top))
    problem.bcs = [fem.dirichletbc(given, fem.locate_dofs_topological(V, 1, facets))]
    sigma = 0.3 / 0.52 * np.trace(gradient) * np.eye(2) + (gradient + gradient.T) / 2.6
    ends = boundary_measure(msh, lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5))
    problem.L = ufl.dot(ufl.as_matrix(sigma.tolist()) * ufl.FacetNormal(msh), problem.v) * ends
    traction = sigma @ [0.4 * NODES, -np.ones(6)]
    exact = ((NODES - 2) * traction[1] - (0.2 * NODES**2 - 1) * traction[0]) @ WEIGHTS
    goal = goals.reaction_moment(
        problem.a, problem.L, problem.uh, boundary_measure(msh, bottom), (2, 1), bcs=problem.bcs
    )
    result = problem.solve({"moment": goal}, **options)["moment"]
    assert_holds(result, exact)
    assert options or result.half_width < 1e-9


def test_the_moment_on_rollers_that_meet_others():
    problem = Manufactured(box(2, 2, cell="quadrilateral"))
    msh, uh = problem.msh, problem.uh
    problem.bcs = [roller(problem.V, axis, plane(axis, 0)) for axis in range(2)]
    problem.L = problem.x[1] * problem.v[0] * face(msh, 0, 1)
    arguments = problem.a, problem.L, uh, face(msh, 0, 0)
    # The two rollers touch, but hold different components.
    goal = goals.reaction_moment(*arguments, (0, 0), bcs=problem.bcs)
    result = problem.solve({"left": goal}, degree=3)["left"]
    other = goals.reaction_moment(*arguments[:3], face(msh, 1, 0), (0, 0), bcs=problem.bcs)
    below = problem.solve({"below": other}, degree=3)["below"]
    assert result.guaranteed and result.half_width < 1e-2
    assert result.lower + below.lower <= 1 / 3 <= result.upper + below.upper

    for about, axis, message in (((0,), None, "not a point"), ((0, 0), 0, "about z only")):
        with pytest.raises(ddg.InputError, match=message):
            goals.reaction_moment(*arguments, about, axis, bcs=problem.bcs)
