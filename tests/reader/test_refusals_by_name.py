"""What cannot be certified is refused on every rank, with its cause and a way out."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from reading_tools import (
    Block,
    at,
    box,
    comm,
    eps,
    field,
    from_arrays,
    grid,
    point_at,
    sigma,
    tags,
)

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import limits

pytestmark = pytest.mark.mpi


def solve(b, **changes):
    given = {"a": b.a, "L": b.L, "goal": b.goal, "bcs": b.bcs} | changes
    return ddg.solve(given.pop("a"), given.pop("L"), given.pop("goal"), **given)


@pytest.fixture(scope="module")
def block():
    return Block()


def with_modulus(b, E):
    return {"a": E * ufl.inner(sigma(b.u), eps(b.v)) * b.dx}


def one_cell(b, value, elsewhere=1.0):
    """A DG0 Function with another value in one cell of the last rank."""
    function = fem.Function(fem.functionspace(b.msh, ("DG", 0)))
    function.x.array[:] = elsewhere
    if comm.rank == comm.size - 1:
        function.x.array[0] = value
    function.x.scatter_forward()
    return function


def hyperelastic(b):
    F = ufl.Identity(2) + ufl.grad(b.uh)
    E = (F.T * F - ufl.Identity(2)) / 2
    residual = ufl.derivative(ufl.inner(E, E) * b.dx, b.uh, b.v)
    return {"a": ufl.derivative(residual, b.uh, b.u)}


def on_space(b, element):
    W = fem.functionspace(b.msh, element)
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    return {"a": ufl.inner(ufl.grad(u), ufl.grad(v)) * b.dx, "L": v[0] * b.dx, "bcs": []}


def pressure(b):
    return ufl.dot(b.n, b.v) * b.ds


def three_pins(b):
    return [b.hold(point_at(0, 0)), b.hold(point_at(1, 0), 1)]


UNSUPPORTED = {
    "pin beside a clamp": (
        lambda b: {"bcs": [*b.bcs, b.hold(point_at(1, 0), 1)]},
        r"point \(1, 0\).*carries load.*patch of facets",
    ),
    "four pins": (
        lambda b: {"L": pressure(b), "bcs": [b.hold(point_at(0, 0)), b.hold(point_at(1, 0))]},
        "more than remove a rigid motion",
    ),
    "two pins against one motion": (
        lambda b: {"L": pressure(b), "bcs": [b.hold(point_at(x, 0), 0) for x in (0, 1)]},
        "more than remove a rigid motion",
    ),
    "point value": (lambda b: {"goal": b.v[0] * ufl.dP(b.msh)}, "point value.*small region"),
    "stress on a boundary": (
        lambda b: {"goal": (sigma(b.v) * b.n)[0] * b.ds(1)},
        "stress.*on a boundary.*small region.*reaction",
    ),
    "jump of stress": (lambda b: {"goal": ufl.jump(sigma(b.v))[0, 0] * b.dS}, "inner facets"),
    "second derivative": (lambda b: {"goal": b.v[0].dx(0, 0) * b.dx}, "second derivatives"),
    "arbitrary side": (lambda b: {"L": ufl.dot(b.n, b.v)("+") * b.dS(4)}, "which side is '\\+'"),
    "interface across cells": (
        lambda b: with_modulus(b, ufl.conditional(b.x[0] < 0.4, 1, 2)),
        "varies inside.*conditional",
    ),
    "non-symmetric": (lambda b: {"a": b.a + b.u[0].dx(0) * b.v[1].dx(1) * b.dx}, "non-symmetric"),
    "convection": (lambda b: {"a": b.a + b.u[0].dx(0) * b.v[0] * b.dx}, "convection"),
    "vector Laplacian": (
        lambda b: {"a": ufl.inner(ufl.grad(b.u), ufl.grad(b.v)) * b.dx},
        "skew.*vector Laplacian",
    ),
    "tangent at rest": (hyperelastic, "nonlinear"),
    "law in the solution": (lambda b: with_modulus(b, 1 + b.uh[0] ** 2) | {"u": b.uh}, "nonlinear"),
    "quadratic goal": (lambda b: {"goal": ufl.dot(b.uh, b.uh) * b.dx, "u": b.uh}, "nonlinear"),
    "absolute goal": (lambda b: {"goal": abs(b.uh[0]) * b.dx, "u": b.uh}, "nonlinear"),
    "negative mass": (lambda b: {"a": b.a - 1e-30 * ufl.dot(b.u, b.v) * b.dx}, "Helmholtz"),
    "mixed space": (
        lambda b: on_space(b, basix.ufl.mixed_element([b.V.ufl_element()] * 2)),
        "mixed space",
    ),
    "block system": (lambda b: {"a": [[b.a]]}, "Block systems"),
    "discontinuous space": (lambda b: on_space(b, ("DG", 1, (2,))), "continuous Lagrange"),
    "three components": (lambda b: on_space(b, ("Lagrange", 1, (3,))), "shape"),
    "complex number": (lambda b: {"L": 1j * b.v[0] * b.dx}, "complex"),
    "complex Function": (
        lambda b: {"L": ufl.dot(fem.Function(b.V, dtype=np.complex128), b.v) * b.dx},
        "complex",
    ),
    "Function on another mesh": (
        lambda b: {"L": field(box(), ("DG", 0), lambda x: x[0]) * b.v[0] * b.dx},
        "another mesh",
    ),
    "Raviart-Thomas data": (
        lambda b: {"L": ufl.dot(fem.Function(fem.functionspace(b.msh, ("RT", 1))), b.v) * b.dx},
        "interpolate it",
    ),
    "endless series": (
        lambda b: {"L": sum(k * b.x[0] for k in range(400)) * b.v[0] * b.dx},
        "nested too deeply",
    ),
    "degree of the space": (lambda b: on_space(b, ("Lagrange", 5, (2,))), "limit in 2D is 4"),
    "degree of the load": (lambda b: {"L": b.x[0] ** 10**9 * b.v[0] * b.dx}, "limit in 2D is 12"),
}

WRONG = {
    "pins under load": (lambda b: {"bcs": three_pins(b)}, "unbalanced.*pin"),
    "no support": (lambda b: {"bcs": []}, "free to move.*unbalanced"),
    "slightly unbalanced": (lambda b: {"L": pressure(b) + 1e-8 * b.L, "bcs": []}, "unbalanced"),
    "a moment": (lambda b: {"L": (b.x[0] - 0.5) * b.v[1] * b.dx, "bcs": []}, "unbalanced"),
    "goal moves with the pins": (
        lambda b: {"L": pressure(b), "bcs": three_pins(b)},
        "goal changes with a rigid motion",
    ),
    "expression as a goal": (lambda b: {"goal": b.v[0]}, "point value.*small region"),
    "goal without u=": (lambda b: {"goal": b.uh[0] * b.dx}, "`u=`"),
    "bilinear goal": (lambda b: {"goal": b.a}, "2 arguments"),
    "absent cell tag": (
        lambda b: {"goal": b.v[0] * b.dx(7)},
        r"dx\(7\), but no cell has tag 7. The tags present are 1 and 2",
    ),
    "one absent facet tag": (lambda b: {"L": b.v[0] * b.ds((2, 9))}, r"ds\(9\)"),
    "inner tag in ds": (lambda b: {"L": b.v[0] * b.ds(4)}, r"use dS\(4\)"),
    "measure without tags": (lambda b: {"goal": b.v[0] * ufl.dx(1)}, "subdomain_data"),
    "facet tags in dx": (
        lambda b: {"goal": b.v[0] * ufl.dx(1, subdomain_data=b.facet_tags)},
        "dimension 1",
    ),
    "cells without a subdomain": (
        lambda b: {"subdomains": tags(b.msh, 2, {1: lambda x: x[0] < 0.8})},
        "miss 8 of the cells",
    ),
    "negative modulus": (lambda b: with_modulus(b, one_cell(b, -1.0)), "cell near.*negative"),
    "NaN modulus": (lambda b: with_modulus(b, one_cell(b, np.nan)), "NaN"),
    "void": (lambda b: {"a": ufl.inner(eps(b.u), eps(b.v)) * b.dx(1)}, "no stiffness"),
    "Poisson's ratio": (
        lambda b: {"a": ufl.inner(sigma(b.u, nu=0.6), eps(b.v)) * b.dx},
        "positive definite",
    ),
    "infinite load": (lambda b: {"L": b.v[0] / one_cell(b, 0.0) * b.dx}, "infinite"),
    "NaN condition": (lambda b: {"bcs": [b.hold(at(0, 0), value=np.nan)]}, "NaN"),
    "condition on another space": (lambda b: {"bcs": Block(b.msh).bcs}, "would ignore it"),
    "not a condition": (lambda b: {"bcs": [b.bcs]}, "contains a list"),
    "residual as a": (lambda b: {"a": b.L}, "not bilinear"),
    "whole residual as a": (lambda b: {"a": b.a - b.L}, "ufl.system"),
    "load on another space": (lambda b: {"L": Block(b.msh, 2).L}, "another space"),
    "compiled form": (lambda b: {"L": fem.form(b.L)}, "without `fem.form`"),
    "scalar u": (lambda b: {"u": field(b.msh, ("Lagrange", 1), lambda x: x[0])}, "trial space"),
}


@pytest.mark.parametrize("name", [*UNSUPPORTED, *WRONG])
def test_forms_and_conditions(block, name):
    changes, words = (UNSUPPORTED | WRONG)[name]
    changes = changes(block)
    with pytest.raises(UnsupportedError if name in UNSUPPORTED else InputError, match=words):
        solve(block, **changes)


def test_a_line_support_in_3d():
    b = Block(box("tetrahedron", 2))
    with pytest.raises(UnsupportedError, match="line support"):
        solve(b, bcs=[*b.bcs, b.hold(lambda x: at(0, 1)(x) & at(1, 0)(x), 1)])


def test_too_many_unknowns(block, monkeypatch):
    monkeypatch.setitem(limits.MAX_DOFS_PER_RANK, 2, 10)
    with pytest.raises(UnsupportedError, match="limit in 2D is 10"):
        solve(block)


def joined_at_a_point():
    (low, first), (high, second) = grid(2), grid(2, (1, 1), first=8)
    return from_arrays("triangle", np.vstack([low, high]), np.vstack([first, second[1:]]))


def joined_along_an_edge():
    points = [(0, 0, 0), (0, 0, 1), (1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0)]
    return from_arrays("tetrahedron", [(0, 1, 2, 3), (0, 1, 4, 5)], points)


def three_cells_on_a_facet():
    points = [(0, 0), (0, 1), (1, 0), (-1, 0), (2, 1)]
    return from_arrays("triangle", [(0, 1, 2), (0, 1, 3), (0, 1, 4)], points)


def moved(cell, n, place, step):
    return box(cell, n, move=lambda x: x + np.outer(step, point_at(*place)(x)))


def curved():
    points = basix.ufl.element("Lagrange", "hexahedron", 2).basix_element.points.copy()
    points[:, 2] += 0.1 * points[:, 0] ** 2
    return from_arrays("hexahedron", [range(27)], points, order=2)


def folded():
    points = [(0, 0), (1, 0), (0, 1), (0.1, 0.1), (0, 0.5), (0.5, 0)]
    return from_arrays("triangle", [range(6)], points, order=2)


MESHES = {
    "point joint": (joined_at_a_point, r"joined only at a point.*\(1, 1\)"),
    "edge joint": (joined_along_an_edge, "along an edge"),
    "branching": (three_cells_on_a_facet, "three cells"),
    "flat cell": (lambda: moved("triangle", 4, (1, 0), (-0.125, 0.125, 0)), "degenerate"),
    "inverted cell": (lambda: moved("triangle", 4, (0.5, 0.5), (0.3, 0.01, 0)), "inverted"),
    "dart": (lambda: moved("quadrilateral", 2, (0.5, 0.5), (0.3, 0.3, 0)), "not convex"),
    "folded face": (lambda: moved("hexahedron", 2, (1, 1, 1), (0, 0, -0.6)), "inverted"),
    "curved hexahedron": (curved, "hexahedron and order 2.*tetrahedra"),
    "folded curved cell": (folded, r"near \(0.333333, 0.333333\).*ddg.mend.*shape="),
    "shell": (
        lambda: from_arrays("triangle", [(0, 1, 2)], [(0, 0, 0), (1, 0, 0), (0, 1, 1)]),
        "Shells",
    ),
    "interval": (lambda: mesh.create_unit_interval(comm, 6), "intervals"),
    "prism": (lambda: mesh.create_unit_cube(comm, 2, 2, 2, mesh.CellType.prism), "prisms"),
    "float32": (lambda: mesh.create_unit_square(comm, 2, 2, dtype=np.float32), "single precision"),
}


@pytest.mark.parametrize("name", MESHES)
def test_meshes(name):
    create, words = MESHES[name]
    V = fem.functionspace(create(), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises((InputError, UnsupportedError), match=words):
        ddg.solve(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, v * ufl.dx)
