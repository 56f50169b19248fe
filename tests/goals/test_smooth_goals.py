"""Smooth weights on the rotation, and polar angles, against quadrature of known solutions."""

import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import mesh

import dolfinx_ddgoal as ddg

from curved_tools import Manufactured, assert_contains, cheap, integral, quartic, slope
from solver_tools import comm

FUNCTIONS = [
    *[
        (getattr(ufl, name), getattr(np, name))
        for name in ["exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
    ],
    (ufl.ln, np.log),
    (ufl.asin, np.arcsin),
    (ufl.acos, np.arccos),
    (ufl.atan, np.arctan),
    (ufl.erf, scipy.special.erf),
    (lambda t: 1 / t, np.reciprocal),
    (lambda t: t**2.5, lambda t: t**2.5),
    (lambda t: t**t * ufl.sin(t), lambda t: t**t * np.sin(t)),
]


def inner(x):
    return 0.3 + 0.1 * x[0] + 0.1 * x[0] * x[1]


def assert_weighted_slopes(body, weights, **options):
    goals = {str(k): own(body.x) * body.v[0].dx(1) * body.dx for k, (own, _) in enumerate(weights)}
    results = ddg.solve_goals(body.a, body.L, goals, bcs=body.bcs, **options)
    shear = slope(lambda x: quartic(x)[0], 1)
    for result, (_, twin) in zip(results.values(), weights, strict=True):
        assert_contains(result, integral(body.msh, lambda x, twin=twin: twin(x) * shear(x)))
    return results


def composed(functions):
    return [[lambda x, f=f: f(inner(x)) for f in pair] for pair in functions]


def test_every_function_may_weigh_the_rotation():
    body = Manufactured(mesh.create_unit_square(comm, 3, 3), degree=4)
    for result in assert_weighted_slopes(body, composed(FUNCTIONS)).values():
        assert result.half_width < 1e-8


@pytest.mark.parametrize("cell", [pytest.param("triangle", marks=pytest.mark.mpi), "tetrahedron"])
def test_so_it_may_on_curved_cells(cell):
    assert_weighted_slopes(Manufactured(cheap(cell)), composed(FUNCTIONS[2:3]))


@pytest.mark.mpi
def test_a_polar_angle_is_enclosed_unless_its_jump_weighs_the_rotation():
    body = Manufactured(mesh.create_unit_square(comm, 4, 4), degree=4)

    def angles(a, b):
        return [lambda x, f=f: f(x[1] - b, x[0] - a) for f in (ufl.atan2, np.arctan2)]

    # To the right the jump lies on a mesh line, and to the left it misses the square.
    for result in assert_weighted_slopes(body, [angles(1.5, 0.5), angles(-0.3, 0.4)]).values():
        assert result.half_width < 1e-8
    crossed = angles(1.5, 0.4)[0](body.x) * body.v[0].dx(1) * body.dx
    assert "atan2" in ddg.solve(body.a, body.L, crossed, bcs=body.bcs).caveats[0]
