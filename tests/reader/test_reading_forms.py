"""What is read from a form acts on a field as the form does in dolfinx, or in closed form."""

import gc
import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem
from reading_tools import (
    DIM,
    Block,
    assembled,
    at_nodes,
    box,
    comm,
    energy,
    eps,
    field,
    sigma,
    tapered,
    work,
)

from dolfinx_ddgoal.errors import CertificationError, UnsupportedError
from dolfinx_ddgoal.reader import read_model
from dolfinx_ddgoal.reader.ufl import interpreter

from curved_tools import LONG


def random_field(V):
    w = fem.Function(V)
    w.x.array[:] = np.random.default_rng(comm.rank).normal(size=len(w.x.array))
    w.x.scatter_forward()
    return w


def read(b, L, **options):
    return read_model(b.a, L, [], bcs=b.bcs, **options)


def resultant(model, column=0):
    """The work on a unit translation along the first axis."""
    translation = np.zeros((len(model.cells), model.cells.dim + 1, model.cells.num_components))
    translation[..., 0] = 1
    return work(model.cells, column, translation)


@pytest.mark.parametrize("cell", [pytest.param("triangle", marks=pytest.mark.mpi), *list(DIM)[1:]])
def test_forms_act_on_a_random_field_as_in_dolfinx(cell):
    dim = DIM[cell]
    b = Block(box(cell, 2, move=lambda x: (x[0], x[1] + 0.3 * x[0], x[2])), degree=4 - dim)
    x, n, dx, w = b.x, b.n, b.dx, random_field(b.V)
    E = field(b.msh, ("DG", 0), lambda x: 1 + x[0] + x[1])
    T = field(b.msh, ("Lagrange", 1), lambda x: np.sin(3 * x[0] + x[1]))
    fibre = fem.Constant(b.msh, np.arange(1.0, dim + 1))

    def a(u, v):
        stretch = ufl.dot(eps(u) * fibre, fibre) * ufl.dot(eps(v) * fibre, fibre)
        return ufl.sqrt(E) * ufl.inner(sigma(u), ufl.grad(v)) * dx + stretch / E * dx(2)

    def L(v):
        return (
            (x[0] ** 2 * v[1] + T * ufl.nabla_div(v) + ufl.dot(ufl.grad(T), v)) * dx
            + E * v[0].dx(1) * dx(1)
            + T * x[1] * ufl.dot(n, v) * b.ds((1, 2))
            + ufl.avg(E) * ufl.avg(v[0]) * b.dS(4)
            + ufl.jump(ufl.grad(T), n) * v[1]("-") * b.dS
        )

    model = read_model(a(b.u, b.v), L(b.v), [], bcs=b.bcs)
    nodal = model.sample(w)
    assert model.caveats == ((),)
    assert model.is_split == (cell in ("quadrilateral", "hexahedron"))
    # One form keeps the compiling short, and the Constants pick a part of it.
    pick = fem.Constant(b.msh, np.array([1.0, 0.0]))
    both = fem.form(a(w, pick[0] * w) + L(pick[1] * w))
    assert energy(model.cells, nodal) == pytest.approx(
        comm.allreduce(fem.assemble_scalar(both)), rel=1e-12
    )
    pick.value = [0.0, 1.0]
    assert work(model.cells, 0, nodal) == pytest.approx(
        comm.allreduce(fem.assemble_scalar(both)), rel=1e-11
    )


def test_functions_of_every_readable_kind():
    import basix.ufl

    b = Block(degree=2)
    w = random_field(b.V)
    symmetric = basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    legendre = basix.ufl.element("DG", "triangle", 2, basix.LagrangeVariant.legendre)
    mixed = basix.ufl.mixed_element([b.V.ufl_element(), basix.ufl.element("CR", "triangle", 1)])
    S, q, m = (random_field(fem.functionspace(b.msh, e)) for e in (symmetric, legendre, mixed))

    def L(v):
        terms = ufl.inner(S, ufl.grad(v)) + q * v[0] + ufl.dot(m.sub(0), v) + m.sub(1) * v[1]
        terms += w.sub(1).dx(0).dx(1) * v[0] * ufl.CellDiameter(b.msh) / ufl.CellVolume(b.msh)
        return terms * b.dx + ufl.FacetArea(b.msh) * v[0] * b.ds

    model = read(b, L(b.v))
    assert work(model.cells, 0, model.sample(w)) == pytest.approx(assembled(L(w)), rel=1e-11)


@pytest.mark.mpi
def test_inner_facets_need_no_ghost_cells():
    b = Block(box(ghosts=False))
    chi = field(b.msh, ("DG", 0), lambda x: 1.0 * (x[0] < 0.5))
    outward = chi("+") * b.n("+") + chi("-") * b.n("-")
    model = read(b, b.x[1] * ufl.dot(outward, ufl.avg(b.v)) * b.dS)
    assert resultant(model) == pytest.approx(0.5, rel=1e-13)


@pytest.mark.mpi
def test_listed_entities_say_which_side_is_plus():
    from dolfinx import mesh

    b = Block()
    topology = b.msh.topology
    topology.create_connectivity(2, 1)
    kind = fem.IntegralType.interior_facet
    pairs = fem.compute_integration_domains(kind, topology, b.facet_tags.find(4)).reshape(-1, 2, 2)
    right_first = mesh.compute_midpoints(b.msh, 2, pairs[:, 0, 0].copy())[:, 0] > 0.5
    pairs[right_first] = pairs[right_first, ::-1]
    dS = ufl.Measure("dS", b.msh, subdomain_data=[(7, pairs.ravel())])
    ds = ufl.Measure("ds", b.msh, subdomain_data=[(7, pairs[:, 1].ravel())])
    model = read_model(b.a, ufl.dot(b.n, b.v)("+") * dS(7), [ufl.dot(b.n, b.v) * ds(7)], bcs=b.bcs)
    assert [resultant(model, 0), resultant(model, 1)] == pytest.approx([1, -1], rel=1e-13)


@pytest.mark.mpi
def test_each_array_has_the_lowest_degree_that_holds_it():
    b = Block(degree=3)
    x, v = b.x, b.v
    linear = field(b.msh, ("Lagrange", 4), lambda x: 1e-20 * (x[0] - 0.5))
    in_one_corner = field(b.msh, ("DG", 0), lambda x: 1e-30 * (x[0] + x[1] > 1.7))
    goals = [
        ((x[0] + 1) ** 2 - x[0] ** 2) * v[0] * b.dx + x[0] ** 3 * v[0] * b.ds(2),
        linear * ufl.div(v) * b.dx + linear * x[0] * v[0] * b.ds,
        (1 + in_one_corner) * v[0] * b.dx + in_one_corner * x[0] ** 2 * ufl.div(v) * b.dx,
    ]
    model = read_model(b.a, b.L, goals, bcs=[b.hold(lambda x: x[0] < 1e-9, value=0.1)])
    assert [load.degrees for load in model.cells.loads] == [
        (0, 0, 0),
        (1, 0, 0),
        (0, 1, 2),
        (0, 2, 0),
    ]
    assert model.cells.prescribed.shape[2] == 1
    assert set(model.cells.prescribed.ravel()) <= {0.0, 0.1}


EXACT = {
    "threshold on a mesh line": (lambda x: ufl.conditional(x[0] > 0.3, x[1], 0), 0.35),
    "and": (lambda x: ufl.conditional(ufl.And(x[0] >= 0.1, x[1] < 0.7), 1, 0), 0.63),
    "or and not": (lambda x: ufl.conditional(ufl.Or(x[0] < 0.2, ufl.Not(x[0] < 0.9)), 1, 0), 0.3),
    "cut only where it is false": (
        lambda x: ufl.conditional(ufl.And(x[0] > 0.5, x[0] > 0.33), 1, 0),
        0.5,
    ),
    "branch never taken": (lambda x: ufl.conditional(x[0] < 2, 1, ufl.ln(-1 - x[0])), 1),
    "diagonal": (lambda x: ufl.conditional(x[0] > x[1], 1, 0), 0.5),
    "quadratic": (lambda x: ufl.conditional(x[0] ** 2 < 0.36, 1, 0), 0.6),
    "abs": (lambda x: abs(x[0] - 0.4), 0.26),
    "sign": (lambda x: ufl.sign(x[0] - 0.4), 0.2),
    "max and min": (lambda x: ufl.min_value(ufl.max_value(x[0], 0.2), 0.6), 0.44),
    "function of a step": (lambda x: ufl.exp(ufl.conditional(x[0] < 0.5, 1, 0)), (1 + math.e) / 2),
    "power written as a float": (lambda x: x[0] ** 3.0, 0.25),
    "long series": (lambda x: sum(k * x[0] for k in range(1, 101)), 2525),
    "degree 12": (lambda x: x[0] ** 7 * x[1] ** 5, 1 / 48),
}


@pytest.mark.parametrize("name", EXACT)
def test_terms_that_are_polynomial_on_each_cell_are_exact(name):
    density, integral = EXACT[name]
    b = Block(box(n=10))
    model = read(b, density(b.x) * b.v[0] * b.dx)
    assert model.caveats == ((),)
    assert resultant(model) == pytest.approx(integral, rel=1e-12)


SMOOTH = {
    "sin": (lambda x: ufl.sin(x[0]), 1 - math.cos(1)),
    "division": (lambda x: 1 / (1 + x[0]), math.log(2)),
    "**": (lambda x: (1 + x[0]) ** 0.5, (2**1.5 - 1) / 1.5),
    "exp": (lambda x: ufl.exp(x[0]) ** 2 * ufl.exp(-x[0]) ** 3 * ufl.exp(2 * x[0]), math.e - 1),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_terms_are_integrated_to_round_off(name):
    density, integral = SMOOTH[name]
    b = Block(box(n=10))
    model = read(b, density(b.x) * b.v[0] * b.dx)
    projected = model.cells.smooth.project(model.cells, 1)
    assert model.caveats == projected.caveats == ((),)
    cells = replace(model.cells, loads=projected.loads)
    assert resultant(replace(model, cells=cells)) == pytest.approx(integral, rel=1e-13)


FLAT = 12 if LONG else 4
ROUGH = {
    "root": (lambda x: ufl.sqrt(x[0]), 2 / 3),
    "kink": (lambda x: abs(x[0] - 0.55), 0.2525),
    "jump": (lambda x: ufl.conditional(x[0] > 0.5 + 2e-4, 1, 0), 0.5 - 2e-4),
    "flat": (
        lambda x: ufl.conditional(x[0] ** FLAT > 10 ** (-2.5 * FLAT), 1.001, 1),
        1.001 - 10**-5.5,
    ),
    # No vertex or quadrature point is inside this disc, or sees this bump.
    "disc": (
        lambda x: ufl.conditional((x[0] - 0.513) ** 2 + (x[1] - 0.571) ** 2 < 1e-12, 2, 1),
        1 + math.pi * 1e-12,
    ),
    "tanh": (lambda x: 1 + ufl.tanh(1e9 * (x[0] - 1e-6)), 2 - 2e-6),
}


@pytest.mark.parametrize("name", ROUGH)
def test_bounded_terms_are_projected_within_their_truncation(name):
    density, integral = ROUGH[name]
    b = Block(box(n=10))
    model = read(b, density(b.x) * b.v[0] * b.dx)
    projected = model.cells.smooth.project(model.cells, 1)
    lost = model.comm.allreduce(projected.loads[0].truncation[:, 0].sum()) / 200
    cells = replace(model.cells, loads=projected.loads)
    assert abs(resultant(replace(model, cells=cells)) - integral) <= lost + 1e-15
    assert model.caveats == ((),)
    assert bool(projected.caveats[0]) == (lost > 1e-4 * integral)


INEXACT = {
    "division": (lambda x: 1 / (1 + x[0]) + 1e-9 / (x[0] - 0.53), math.log(2)),
    "bessel": (lambda x: ufl.bessel_J(1, x[0]), 1 - scipy.special.j0(1)),
}


@pytest.mark.parametrize("name", INEXACT)
def test_other_terms_are_approximated_and_named(name):
    density, integral = INEXACT[name]
    b = Block(box(n=10))
    model = read_model(b.a, b.L, [b.goal, density(b.x) * b.v[0] * b.dx], bcs=b.bcs)
    assert model.caveats[:2] == ((), ())
    assert any(name in caveat for caveat in model.caveats[2])
    assert resultant(model, 2) == pytest.approx(integral, rel=1e-3)


def test_a_function_of_a_coordinate_that_is_constant_on_the_facets_is_exact():
    b = Block()
    density = ufl.exp(b.x[0]) + ufl.conditional(b.x[0] >= 1, b.x[1], 0)
    model = read(b, density * b.v[0] * b.ds(2))
    assert model.caveats == ((),)
    assert resultant(model) == pytest.approx(math.e + 0.5, rel=1e-13)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_functions_on_cells_that_are_not_affine(cell):
    b = Block(box(cell, 2, move=tapered))
    polynomial = field(b.msh, ("Lagrange", 2), lambda x: x[0] * x[1] * (1 + x[2] ** 2))
    other = field(b.msh, ("Lagrange", 1), lambda x: x[1] ** 2, name="T")
    mapped = read(b, other * b.v[0] * b.dx)
    assert mapped.caveats == ((),) and mapped.cells.order == b.dim
    exact = comm.allreduce(fem.assemble_scalar(fem.form(other * b.dx(degree=4))))
    force = mapped.cells.smooth.project(mapped.cells, 0).loads[0].force[:, 0, 0]
    read_total = comm.allreduce(force @ mapped.simplices.geometry.volume)
    assert read_total == pytest.approx(exact, rel=1e-12)
    model = read(b, polynomial * b.v[0] * b.dx)
    assert model.caveats == ((),) and model.cells.order == 1
    integral = (1 / 2 + 1 / 3 + 1 / 16) / 2 * (4 / 3 if b.dim == 3 else 1)
    assert resultant(model) == pytest.approx(integral, rel=1e-12)
    with pytest.raises(UnsupportedError, match="not polynomial"):
        model.sample(random_field(b.V))


@pytest.mark.mpi
def test_a_goal_affine_in_the_solution_keeps_its_constant():
    b = Block()
    b.uh.x.array[:] = 7.0
    goal = (b.uh.sub(1) - b.x[0] ** 2) * b.dx + (3 + b.uh[0]) * b.ds(2) + b.x[1] * b.dS(4)
    model = read_model(b.a, b.L, [goal], bcs=b.bcs, u=b.uh)
    assert model.constants == pytest.approx([-1 / 3 + 3 + 0.5], rel=1e-13)
    nodal = at_nodes(model.cells, lambda x: (x[1], 10 * x[0]), 1)
    assert work(model.cells, 1, nodal) == pytest.approx(5.5, rel=1e-13)


def test_a_misread_integrand_is_caught(monkeypatch):
    b = Block()
    monkeypatch.setitem(interpreter._FUNCTIONS, ufl.classes.Sin, np.cos)
    with pytest.raises(CertificationError, match="UFL evaluates"):
        read(b, ufl.sin(fem.Constant(b.msh, 0.3)) * b.v[0] * b.dx)


@pytest.mark.parametrize("n", [3, 7, 8])
def test_terms_that_cancel_to_round_off_are_not_taken_for_misread(n):
    b = Block(box("quadrilateral", n), scalar=True)
    k = field(b.msh, ("DG", 0), lambda x: 1 + x[0])
    # A bilinear function has no Laplacian on rectangles.
    L = ufl.div(k * ufl.grad(random_field(b.V))) * b.v * b.dx
    assert resultant(read(b, L)) == pytest.approx(0, abs=1e-10)


def test_batches_may_differ_in_degree(monkeypatch):
    from dolfinx_ddgoal.reader.ufl import forms

    monkeypatch.setattr(forms, "BATCH_SIZE", 5)
    b = Block()
    E = ufl.conditional(b.x[0] < 0.5, 1.0, 3.0)
    L = ufl.conditional(b.x[0] < 0.75, 1.0, b.x[1] ** 2) * b.v[0] * b.dx
    model = read_model(E * ufl.inner(eps(b.u), eps(b.v)) * b.dx, L, [], bcs=b.bcs)
    assert resultant(model) == pytest.approx(0.75 + 0.25 / 3, rel=1e-13)
    stretch = at_nodes(model.cells, lambda x: (x[0], 0 * x[0]), 1)
    assert energy(model.cells, stretch) == pytest.approx(2.0, rel=1e-13)


def test_reading_leaves_no_model_data_in_reference_cycles():
    b = Block()
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        read(b, b.x[0] * b.v[0] * b.dx + ufl.avg(b.v[0]) * b.dS)
        gc.collect()
        kinds = {type(garbage) for garbage in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not {kind for kind in kinds if kind.__module__.startswith(("dolfinx", "mpi4py"))}
