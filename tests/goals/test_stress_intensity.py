"""K_I and K_II against closed forms and a reference, and the models that must be refused."""

import os
from functools import partial

import numpy as np
import pytest
import ufl
from crack_tools import Plate, comm, quadrilaterals, triangles
from dolfinx import fem, mesh
from gauge_tools import assert_holds

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements, strain
from dolfinx_ddgoal.gallery.grids import grid_mesh, lines
from dolfinx_ddgoal.gallery.regions import boundary_measure, box, box_mean, plane, roller, support
from dolfinx_ddgoal.goals import stress_intensity
from dolfinx_ddgoal.reader import read_model

LONG = bool(os.environ.get("DDGOAL_LONG"))
STRIP = 2.8245789 * np.sqrt(np.pi / 2)
mpi = pytest.mark.mpi


def printed(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("angle", [0, 37, 90, 213] if LONG else [37])
def test_the_strip_converges_to_its_reference(angle):
    case = gallery.edge_crack(angle=angle)
    result = ddg.solve(case.a, case.L, case.goals["K_I"], rtol=1e-5, quiet=True)
    assert result.converged
    assert result.half_width <= 1e-5 * result.value
    assert_holds(result, case.references["K_I"].value)
    assert all(step.lower <= STRIP <= step.upper for step in result.steps)


@pytest.mark.parametrize("method", [pytest.param("bdd", marks=mpi), "feti"])
def test_the_strip_is_enclosed_without_iterating(method):
    case = gallery.edge_crack(angle=-120, plane_strain=True)
    options = {"subdomains": 5, "method": method, "max_iterations": 0}
    result = ddg.solve(case.a, case.L, case.goals["K_I"], **options)
    assert result.iterations == 0
    assert_holds(result, STRIP)
    assert "points at -120°" in printed(result)


@pytest.mark.parametrize(
    ("build", "angle", "plane_strain", "method"),
    [pytest.param(quadrilaterals, 200, True, "feti", marks=mpi)]
    + [(triangles, 0, False, "bdd"), (triangles, 75, True, "bdd")] * LONG,
)
def test_both_modes_of_the_near_tip_field(build, angle, plane_strain, method):
    plate, atol = Plate(build, angle, (0.3, -0.2), plane_strain), 1e-5 if LONG else 2e-2
    results = plate.solve(plate.near_tip_load(2, -0.7), subdomains=3, method=method, atol=atol)
    for result, exact in zip(results, (2, -0.7), strict=True):
        assert result.converged
        assert_holds(result, exact)


def test_loads_at_the_tip_cancel_for_a_smooth_solution():
    """The mesh holds the solution, so the intervals are as narrow as round-off."""
    plate = Plate(angle=65, plane_strain=True)
    (x, y), v, n = ufl.SpatialCoordinate(plate.msh), plate.v, plate.n
    L = plate.load_of([x**3 - 2 * x * y + y, x * y**2 + 3 * x**2 - y])
    L += plate.law.work(ufl.as_vector([x * y + x, y**2 - x**2]), v) * ufl.dx
    # By parts, these three terms are no load at all.
    skew = ufl.as_matrix([[0, 1 + x], [y * x, 0]])
    L += (ufl.inner(skew, ufl.grad(v)) + ufl.dot(ufl.div(skew), v)) * ufl.dx
    L -= ufl.dot(skew * n, v) * ufl.ds
    for result in plate.solve(L, degree=3, solver_rtol=1e-13):
        assert_holds(result, 0)
        assert result.half_width < 1e-8


def test_noise_in_the_load_counts_more_at_the_tip():
    plate = Plate()
    heat = fem.Function(fem.functionspace(plate.msh, ("Lagrange", 1)))
    heat.interpolate(lambda x: 300 + 2 * x[0] - x[1])
    # A linear temperature causes no stress, and the subtraction leaves noise.
    (result,) = plate.solve((heat - 300) * ufl.div(plate.v) * ufl.dx, (1,))
    assert_holds(result, 0)
    assert result.half_width < 1e-8
    # Uniform pressure gives no K. The reader overlooks that it spares the faces' last 1e-10.
    pressure = -ufl.dot(plate.n, plate.v)
    faces = boundary_measure(plate.msh, plane(1, 0))
    L = ufl.conditional(plate.x[0] < -1e-10, 1, 0) * pressure * faces + pressure * plate.outline
    (result,) = plate.solve(L, (1,))
    assert_holds(result, -np.sqrt(8e-10 / np.pi))


def test_pressure_on_the_faces_acts_as_tension_on_the_ends():
    case = gallery.edge_crack()
    v, n = ufl.TestFunction(case.V), ufl.FacetNormal(case.msh)
    L = -ufl.dot(n, v) * boundary_measure(case.msh, plane(1, 0))
    result = ddg.solve(case.a, L, case.goals["K_I"])
    assert_holds(result, STRIP)
    assert result.half_width < 0.03 * STRIP


@pytest.mark.parametrize(("axis", "sign"), [(1, 1), pytest.param(0, -1, marks=mpi)])
def test_half_of_the_strip(axis, sign):
    order = slice(None, None, 1 if axis else -1)
    msh = grid_mesh(comm, [lines([0, 1], 0.5), lines([0, 3 * sign], 0.5)][order])
    V, u, v = displacements(msh, 2)
    a = Isotropic.of(msh).work(u, v) * ufl.dx
    L = sign * v[axis] * boundary_measure(msh, plane(axis, 3 * sign))
    bcs = [roller(V, axis, lambda x: plane(axis, 0)(x) & (x[1 - axis] > 0.49))]
    result = ddg.solve(a, L, stress_intensity(a, (0.5, 0)[order]), bcs=bcs)
    assert_holds(result, STRIP)
    assert result.half_width < 0.03 * STRIP
    assert "mirror image" in printed(result)
    with pytest.raises(ddg.InputError, match="K_II is zero"):
        ddg.solve(a, L, stress_intensity(a, (0.5, 0)[order], mode=2), bcs=bcs)


@mpi
def test_curved_cells_and_other_goals():
    def bulging(mapping):
        def bulge(x):
            return mapping(x + [[0.1], [0]] * np.maximum(2 * x[0] - 1, 0) * (1 - x[1] ** 2))

        return bent(triangles(2), 2, bulge)

    plate = Plate(bulging, 20)
    x, gauge = ufl.SpatialCoordinate(plate.msh), ddg.goals.near(plate.turn @ [0.7, 0.1], 0.3)
    # This mean is a formula on the gauge's cells, which the ring refines further.
    mean = ddg.goals.mean(ufl.exp(x[0]) * ufl.div(plate.v), gauge)
    L = plate.near_tip_load(1, 0.5)
    K_I, K_II, beside = plate.solve(L, more={"mean": mean})
    assert_holds(K_I, 1)
    assert_holds(K_II, 0.5)
    assert K_I.half_width < 0.05
    assert "as far as a curved cell" in printed(K_I)
    (alone,) = plate.solve(L, (), {"mean": mean})
    assert beside.guaranteed
    assert max(alone.lower, beside.lower) <= min(alone.upper, beside.upper)
    assert beside.half_width < 0.02 * abs(beside.value)


def test_the_two_tips_of_a_crack_keep_clear_of_each_other():
    """A half turn takes the problem into itself, so both tips have the same K."""
    axes = [lines([-2, -0.25, 0, 0.25, 2], 2), lines([-2, 0, 2], 1)]
    msh = grid_mesh(comm, axes, slit=box((-0.25, 0.25), (-1e-9, 1e-9)))
    _, u, v = displacements(msh, 2)
    a = Isotropic.of(msh).work(u, v) * ufl.dx
    outline = boundary_measure(msh, lambda x: np.abs(x).max(axis=0) > 1)
    L = ufl.dot(ufl.as_matrix([[0, 1], [1, 0]]) * ufl.FacetNormal(msh), v) * outline
    goals = {str(x): stress_intensity(a, (x, 0), mode=2) for x in (-0.25, 0.25)}
    left, right = ddg.solve_goals(a, L, goals).values()
    assert max(left.lower, right.lower) <= min(left.upper, right.upper)
    # In an infinite plate it is √(πa), and the outline is eight times as far.
    assert left.value == pytest.approx(np.sqrt(np.pi / 4), rel=0.05)
    assert "within 0.5 of the tip, as far as the end of the straight faces" in printed(left)


def test_springs_on_the_cells_at_the_tip_leave_room_after_refining():
    plate = Plate(angle=30)
    x, y = ufl.SpatialCoordinate(plate.msh)
    exact = ufl.as_vector([x * x - y, x * y + 1])
    a = plate.a + ufl.dot(plate.u, plate.v) * plate.outline
    L = plate.load_of(exact) + ufl.dot(exact, plate.v) * plate.outline
    (result,) = plate.solve(L, (1,), a=a)
    assert_holds(result, 0)
    assert result.half_width < 1e-6


def stiffer(plate, where):
    return (1 + plate.by_cell(where)) * plate.law.work(plate.u, plate.v) * ufl.dx


def found(plate, a=None, L=0, bcs=()):
    """What the goal says of its ring, without a solve."""
    a = plate.a if a is None else a
    goal = stress_intensity(a, plate.tip)
    model = read_model(a, L, goal.columns(), bcs=bcs)
    return dict(goal.prepare(model, range(1, 2))[1].describe(0, 0))["ring"]


def test_the_ring_stops_at_the_nearest_obstacle():
    def kinked(mapping):
        return triangles(4, lambda x: mapping(x + [[0], [1e-9]] * (x[0] < -0.6)))

    plate = Plate(partial(triangles, 4))
    far = [support(plate.V, plane(0, 1))]
    face = [support(plate.V, lambda x: plane(1, 0)(x) & (x[0] < -0.7))]
    wave = plate.by_cell(lambda x: x[1] > 0.25) * ufl.sin(plate.x[0]) * plate.v[0] * ufl.dx
    spring = box_mean(plate.msh, ufl.dot(plate.u, plate.v), (-1, 1), (-1, -0.5))
    for ring, radius, limit in [
        (found(plate), 1, "the boundary"),
        (found(plate, a=stiffer(plate, lambda x: x[0] > 0.5)), 0.5, "another material"),
        (found(plate, a=plate.a + spring), 0.5, "a spring"),
        (found(plate, bcs=face), 0.75, "a support"),
        (found(plate, L=wave, bcs=far), 0.25, "a load that is not polynomial"),
        (found(Plate(kinked, 10)), 0.5, "the boundary"),
    ]:
        assert ring.startswith(f"within {radius} of the tip, as far as {limit}")


@mpi
def test_what_reaches_the_tip_is_refused_by_name():
    plate = Plate(partial(triangles, 2))
    u, v, far = plate.u, plate.v, [support(plate.V, plane(0, 1))]
    faces = boundary_measure(plate.msh, plane(1, 0))
    for given, words in [
        ({"a": stiffer(plate, lambda x: x[1] > 0)}, "another material"),
        ({"a": plate.a + 1e-6 * strain(u)[0, 0] * strain(v)[0, 0] * ufl.dx}, "not isotropic"),
        ({"a": plate.a + ufl.dot(u, v) * faces}, "a spring"),
        ({"a": (2 + plate.x[0]) * plate.law.work(u, v) * ufl.dx}, "a varying material"),
        ({"bcs": [support(plate.V, plane(1, 0))]}, "a support"),
        ({"L": abs(plate.x[0] - 0.1) * v[0] * ufl.dx, "bcs": far}, "not polynomial"),
        ({"L": abs(plate.x[0] + 0.1) * v[0] * faces, "bcs": far}, "not polynomial"),
    ]:
        with pytest.raises(ddg.UnsupportedError, match=words):
            found(plate, **given)
    curved = Plate(lambda mapping: bent(triangles(2), 2, lambda x: x + 0.1 * x[::-1] ** 2))
    with pytest.raises(ddg.UnsupportedError, match="is curved"):
        found(curved)


@mpi
@pytest.mark.parametrize(
    ("tip", "words"),
    [
        ((0.01, 0), r"nearest vertex of the boundary is \(0, 0\)"),
        ((-0.5, 0), r"4 edges.*nearest crack tip is \(0, 0\)"),
        ((1, 0), r"boundary is straight.*nearest crack tip is \(0, 0\)"),
        ((1, 1), r"corner of 90°.*nearest crack tip is \(0, 0\)"),
    ],
)
def test_a_point_that_is_no_tip_is_refused(tip, words):
    plate = Plate(partial(triangles, 2))
    with pytest.raises(ddg.InputError, match=words):
        ddg.solve(plate.a, 0, stress_intensity(plate.a, tip))


@mpi
@pytest.mark.parametrize(("axis", "start"), [(1, 0.375), (0, 0.125)])
def test_a_support_that_starts_a_facet_from_the_tip_is_named(axis, start):
    order = slice(None, None, 1 if axis else -1)
    V, u, v = displacements(mesh.create_unit_square(comm, 8, 8), 2)
    a = Isotropic.of(V.mesh).work(u, v) * ufl.dx
    bcs = [roller(V, axis, lambda x: plane(axis, 0)(x) & (x[1 - axis] > start - 0.01))]
    with pytest.raises(ddg.InputError) as refusal:
        ddg.solve(a, 0, stress_intensity(a, (0.25, 0)[order]), bcs=bcs)
    assert f"where the support starts, which is {(start, 0)[order]}" in str(refusal.value)


def test_wrong_arguments_are_refused():
    a = Plate().a
    for tip, mode in [((0, 0), 3), ((0, 0), True), ((0, 0), "I"), (0, 1), ((np.nan, 0), 1)]:
        with pytest.raises(ddg.InputError, match="Pass"):
            stress_intensity(a, tip, mode=mode)
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("Lagrange", 1))
    diffusion = ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    for other in diffusion, gallery.bracket3d(1).a:
        with pytest.raises(ddg.UnsupportedError, match="plane elasticity"):
            stress_intensity(other, (0, 0))
