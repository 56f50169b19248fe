"""What the reader says about a model, and the slight faults that it must not pass in silence."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from reading_tools import DIM, Block, at, box, comm, field, from_arrays, grid, point_at, work

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.reader import read_model

pytestmark = pytest.mark.mpi


def read(b, L=None, goals=(), bcs=None, **more):
    L, bcs = b.L if L is None else L, b.bcs if bcs is None else bcs
    model = read_model(b.a, L, goals, bcs=bcs, **more)
    assert len(set(comm.allgather((model.description, model.notes, model.caveats)))) == 1
    return model


def two_squares(n, gap=0.0):
    left, right = grid(2), grid(n, (1 + gap, 0), first=9)
    return from_arrays("triangle", *map(np.vstack, zip(left, right, strict=True)))


@pytest.mark.parametrize(
    ("cell", "facets", "size", "depth"),
    [("triangle", 4, "length", ""), ("hexahedron", 16, "area", ", z in [0, 1]")],
)
def test_supports_and_data_are_described(cell, facets, size, depth):
    b = Block(box(cell))
    heat = field(b.msh, ("DG", 0), lambda x: x[0], "heat")
    weight = field(b.msh, ("Lagrange", 1), lambda x: x[0], "weight")
    clamp = fem.dirichletbc(fem.Function(b.V, name="g"), fem.locate_dofs_geometrical(b.V, at(0, 0)))
    bcs = [clamp, b.hold(at(0, 0.5), 1)]
    model = read(b, heat * b.v[0] * b.dx, [weight * b.uh[0] * b.dx], bcs, u=b.uh)
    assert model.notes == ()
    assert dict(model.description) == {
        "bodies": "1, fixed by its supports",
        "supports": f"u_y on {facets} inner facets of {size} 1 (x = 0.5, y in [0, 1]{depth}); "
        f"u on {facets} outer facets of {size} 1 (x = 0, y in [0, 1]{depth})",
        "exact data": "heat (DG 0) in L; weight (Lagrange 1) in the goal; g (Lagrange 1) in bcs",
    }


def test_a_body_that_is_only_pinned_may_be_a_periodic_cell():
    b = Block()
    pressure = ufl.dot(b.n, b.v) * b.ds
    model = read(b, pressure, bcs=[b.hold(point_at(0, 0))])
    assert model.description[:2] == (("bodies", "1, only pinned"), ("supports", "none"))
    assert "periodic" in model.notes[0]
    model = read(b, pressure, bcs=[b.hold(at(0, 0), 0)])
    assert (model.description[0][1], model.notes) == ("1, free in 1 rigid motion", ())


@pytest.mark.parametrize("n", [2, 3, 17])
def test_faces_that_touch_are_noted_and_named_in_refusals(n):
    b = Block(two_squares(n), scalar=True)
    model = read(b, b.v * b.dx(1))
    assert model.description[0][1] == "2; the one near (1.5, 0.5) is free"
    assert "touch near (1, " in model.notes[0]
    with pytest.raises(ddg.InputError, match=r"unbalanced.*2 bodies.*touch.*crack.*fragment"):
        read(b)


def test_faces_across_a_narrow_slit_do_not_touch():
    b = Block(two_squares(3, gap=1e-4), scalar=True)
    assert read(b, bcs=[b.hold(at(1, 0))]).notes == ()


@pytest.mark.parametrize("passed", [False, True])
def test_a_residual_at_a_state_describes_an_increment(passed):
    b = Block(scalar=True)
    residual = ufl.action(b.a, b.uh) - b.L
    if not passed:
        b.a = ufl.derivative(residual, b.uh)
    u = b.uh if passed else None
    assert read(b, -residual, u=u).notes == ()
    b.uh.interpolate(lambda x: x[0] * (x[1] > 0.9))
    model = read(b, -residual, u=u)
    assert "increment" in model.notes[0]
    assert model.description[2][1] == "uh (Lagrange 1) in L"


def test_a_huge_balanced_load_hides_no_unbalanced_one():
    b = Block()
    model = read(b, 1e12 * ufl.dot(b.n, b.v) * b.ds + b.v[1] * b.dx, bcs=[])
    assert "more than round-off" in model.caveats[0][0]
    assert abs(work(model.cells, 0, np.ones((len(model.cells), 3, 2)))) < 1e-2
    model = read(b, 0, [1e12 * ufl.dot(b.n, b.v) * b.ds + b.v[1] * b.dx], bcs=[])
    assert [len(caveats) for caveats in model.caveats] == [0, 1]


@pytest.mark.parametrize("cell", DIM)
@pytest.mark.parametrize("origin", [0, 1e3])
def test_balanced_loads_on_a_skewed_body_are_round_off(cell, origin):
    skew = np.array([[0.9, 0.3, 0.1], [-0.2, 1.1, 0.3], [0, 0, 0.7]])
    b = Block(box(cell, 60 if DIM[cell] == 2 else 5, move=lambda x: skew @ x**1.3))
    b.msh.geometry.x[:, : b.dim] += origin
    loads = [ufl.dot(b.n, b.v) * b.ds, ufl.div(b.v) * b.dx, b.v[0].dx(0) * b.dx]
    assert read(b, loads[0], loads, bcs=[]).caveats == ((),) * 4
    rollers = [b.hold(lambda x: abs(0.9 * x[1] + 0.2 * x[0] - 1.1 * origin) < 1e-9, 0)]
    if b.dim == 2:
        assert read(b, loads[1], loads[2:], bcs=rollers).caveats == ((),) * 2


@pytest.mark.parametrize(("tilt", "caveated"), [(0, False), (1e-9, True)])
def test_a_roller_that_barely_resists_a_rotation_is_caveated(tilt, caveated):
    b = Block(box(move=lambda x: (x[0], x[1] + tilt * x[0], x[2])))
    model = read(b, 0, bcs=[b.hold(lambda x: x[1] < 1e-6, 0)])
    assert ("slight tilt" in "".join(model.caveats[0])) == caveated


def test_an_offset_hides_no_curvature_of_prescribed_values():
    b = Block(box(n=2), degree=2, scalar=True)
    b.uh.interpolate(lambda x: 1e12 + x[1] ** 2)
    bc = fem.dirichletbc(b.uh, fem.locate_dofs_geometrical(b.V, at(0, 0)))
    cells = read(b, bcs=[bc]).cells
    values = comm.allreduce(cells.prescribed[cells.fixed[..., 0]].ravel().tolist())
    assert np.unique(values) - 1e12 == pytest.approx(np.linspace(0, 1, 5) ** 2, abs=1e-3)
