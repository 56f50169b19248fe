"""Messages name the true cause, in the words of the user's script."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from reading_tools import Block, at, box, field, point_at
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.reader import messages, read_model


@pytest.mark.mpi
@pytest.mark.parametrize(("cell", "scalar"), [("triangle", True), ("tetrahedron", False)])
def test_a_rim_that_is_fixed_only_at_its_vertices(cell, scalar):
    b = Block(box(cell, 2, move=lambda x: (x[0] + x[1] ** 2, x[1], x[2])), 2, scalar)
    on_curve = b.hold(lambda x: np.isclose(x[0], x[1] ** 2))
    with pytest.raises(ddg.UnsupportedError, match="vertices of a facet.*locate_dofs_topological"):
        read_model(b.a, b.L, [b.goal], bcs=[on_curve])


@pytest.mark.mpi
def test_a_lone_pin_is_not_taken_for_a_rim():
    b = Block(degree=2)
    with pytest.raises(ddg.UnsupportedError, match=r"point \(1, 1\).*small patch"):
        read_model(b.a, b.L, [b.goal], bcs=[b.hold(at(0, 0)), b.hold(point_at(1, 1))])


def named(expression, width=120):
    return messages.term(apply_derivatives(apply_algebra_lowering(expression)), width)


def test_terms_are_named_as_they_were_written():
    b = Block()
    x, T = b.x, field(b.msh, ("Lagrange", 1), lambda x: x[0], name="T")
    for expression, words in [
        (ufl.sqrt(ufl.dot(x, x)), "sqrt(x[0]**2 + x[1]**2)"),
        (ufl.ln(T - fem.Constant(b.msh, 293.15)), "ln(T - 293.15)"),
        (ufl.lt(abs(x[1] - 0.5), 0.1), "abs(x[1] - 0.5) < 0.1"),
        (ufl.max_value(ufl.grad(T)[1], b.n[0]), "max_value(T.dx(1), n[0])"),
        (ufl.bessel_J(1, T("+")), "bessel_J(1, T('+'))"),
        (ufl.div(b.v), "v[0].dx(0) + v[1].dx(1)"),
    ]:
        assert named(expression) == words


def test_a_named_term_has_the_value_of_the_expression():
    x = ufl.SpatialCoordinate(box())
    point, turn = (0.3, 0.8), ufl.as_matrix([[1, -2], [x[0], 0]])
    for expression in [
        (1 - x[0]) / (x[1] * (2 - x[0])) - (x[1] - x[0]) ** -1.5 - (-x[1]) ** 3,
        ufl.inner(turn.T * turn, ufl.outer(x, x) - ufl.Identity(2)),
        -(ufl.det(turn) - ufl.exp(-ufl.dot(x, turn * x))) * (-3 / x[0]) ** 2,
    ]:
        value = eval(named(expression, 10_000), {"x": point, "exp": np.exp})
        assert value == pytest.approx(expression(point), rel=1e-12)


def test_a_long_series_is_cut_short():
    x = ufl.SpatialCoordinate(box())
    series = sum(ufl.sin(k * x[0]) for k in range(2, 400))
    assert len(messages.term(ufl.sqrt(series))) <= 120


def test_a_message_quotes_no_index():
    b = Block(scalar=True)
    try:
        said = " ".join(read_model(b.a, b.v / ufl.dot(b.x, b.x) * b.dx, [], bcs=b.bcs).caveats[0])
    except ddg.DDGoalError as error:
        said = str(error)
    assert "x[0]**2 + x[1]**2" in said
