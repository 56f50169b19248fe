"""With `shape=`, intervals approach the true part's values, and `shape_error` covers the gap."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from shape_tools import (
    HOLED,
    HOLED_3D,
    LE1_STRESS,
    assert_near,
    by_tag,
    holed,
    le1,
    membrane,
    meshed,
    pulled,
    quarter,
    to_cylinders,
)

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.regions import boundary_measure, plane, support

from curved_tools import LONG, Body, integral, ring
from solver_tools import comm

# Uniform refinement inside the subdomain keeps the first shape, so that its error stands out.
FIRST_SHAPE = {"subdomains": 1, "refine": {0: 3}}


def at_radius(radius):
    return lambda x: np.isclose(np.hypot(x[0], x[1]), radius)


def lame(msh, inner=1.0, outer=2.0):
    """A tube in plane stress under unit pressure, and the radial displacement of its bore."""
    b = Body(msh)
    bore = boundary_measure(msh, at_radius(inner))
    moved = inner * (0.7 * inner**2 + 1.3 * outer**2) / (outer**2 - inner**2)
    return b, -ufl.dot(b.n, b.v) * bore, bore, moved


def assert_sharp(result, true, most):
    """The first shape misses, and the estimate is above the miss by at most that factor."""
    assert_near(result, true)
    miss = abs(result.value - true)
    assert result.half_width < miss / 2
    assert result.shape_error < most * miss


@pytest.mark.mpi
@pytest.mark.parametrize(("order", "method"), [(1, "bdd"), (2, "feti")])
def test_the_holed_plate_to_a_millionth(order, method, tmp_path):
    msh, path, _ = meshed(holed, tmp_path, order, suffix="step")
    b, L, bcs = pulled(msh)
    before = msh.geometry.x.copy()
    assert comm.size > 1 or at_radius(1)(before.T).sum() == 1 + 2 * order
    r = ddg.solve(b.a, L, L, bcs=bcs, u=b.uh, shape=path, rtol=1e-6, method=method, subdomains=3)
    assert r.converged and r.half_width + r.shape_error <= 1e-6 * r.value
    assert_near(r, HOLED, 1e-8)
    assert (r.lower, r.upper) == (r.steps[-1].lower, r.steps[-1].upper)
    assert not r.notes and np.array_equal(before, msh.geometry.x)
    assert integral(r.u.function_space.mesh) == pytest.approx(8 - np.pi / 4, abs=1e-6)
    assert comm.allreduce(fem.assemble_scalar(fem.form(ufl.action(L, b.uh)))) == pytest.approx(
        HOLED, rel=1e-4
    )


@pytest.mark.parametrize("order", [1, 2] if LONG else [1])
def test_le1_to_a_thousandth(order, tmp_path):
    msh, path, _ = meshed(le1, tmp_path, order)
    b, L, bcs = membrane(msh)
    goal = ddg.goals.mean_stress(b.stress(b.v), ddg.goals.on_surface((2, 0), 0.005), (1, 1))
    r = ddg.solve(b.a, L, goal, bcs=bcs, shape=path, rtol=1e-3)
    assert r.converged and not r.notes
    assert_near(r, LE1_STRESS)


@pytest.mark.mpi
def test_a_solid_follows_its_faces_and_curves(tmp_path):
    msh, path, _ = meshed(lambda occ: holed(occ, 1), tmp_path, size=1.5)
    b, L, bcs = pulled(msh)
    results = [ddg.solve(b.a, L, L, bcs=bcs, shape=own) for own in (path, to_cylinders(1))]
    for r in results:
        assert_near(r, HOLED_3D)
        assert r.half_width < 1e-2 * r.value and not r.notes
        assert integral(r.u.function_space.mesh) == pytest.approx(8 - np.pi / 4, abs=5e-3)
    assert results[0].shape_error == pytest.approx(results[1].shape_error, rel=1e-2)


def test_the_estimate_for_a_free_face(tmp_path):
    msh, path, _ = meshed(holed, tmp_path)
    b, L, bcs = pulled(msh)
    assert_sharp(ddg.solve(b.a, L, L, bcs=bcs, shape=path, **FIRST_SHAPE), HOLED, 4)


def test_the_estimate_for_a_pressure_and_a_mean_over_it():
    b, L, bore, moved = lame(ring(order=1))
    goals = {"work": L, "mean": ddg.goals.mean(-ufl.dot(b.n, b.v), bore)}
    r = ddg.solve_goals(b.a, L, goals, bcs=b.rollers(), shape=to_cylinders(1, 2), **FIRST_SHAPE)
    assert_sharp(r["work"], np.pi / 2 * moved, 15)
    assert_sharp(r["mean"], moved, 30)


@pytest.mark.mpi
def test_a_support_and_an_interface(tmp_path):
    """−div(k ∇u) = 1 in a quarter disc of radius 2, with k = 1/2 within the radius 1."""
    msh, path, tags = meshed(lambda occ: quarter(occ, 1, 2), tmp_path, size=2)
    b = Body(msh, scalar=True)
    is_core = by_tag(msh, tags, [1, 0])
    core = comm.allreduce(fem.assemble_scalar(fem.form(is_core * b.dx))) < 1
    k = by_tag(msh, tags, [0.5, 1] if core else [1, 0.5])
    a, L = k * ufl.dot(ufl.grad(b.u), ufl.grad(b.v)) * b.dx, b.v * b.dx
    bcs, true = [support(b.V, at_radius(2))], np.pi / 32 * (2 + 15)
    assert_sharp(ddg.solve(a, L, L, bcs=bcs, shape=path, **FIRST_SHAPE), true, 10)
    for shape in path, to_cylinders(1, 2):
        r = ddg.solve(a, L, ddg.goals.mean(b.v, b.dx), bcs=bcs, shape=shape, rtol=1e-6)
        assert r.converged and not r.notes
        assert_near(r, true / np.pi)


def test_what_the_shape_lacks_gets_a_note(tmp_path):
    msh, _, tags = meshed(lambda occ: quarter(occ, 1, 2), tmp_path, per_arc=4)
    b = Body(msh, scalar=True)
    L, bcs = b.v * b.dx, [support(b.V, at_radius(2))]
    region = ufl.Measure("dx", msh, subdomain_data=tags)(1)
    goal = ddg.goals.peak_stress(ufl.grad(b.v), share=1, region=region)
    (note,) = ddg.solve(b.a, L, goal, bcs=bcs, shape=to_cylinders(2)).notes
    assert "is no curved face" in note
    r = ddg.solve(b.a, L, goal, bcs=bcs, shape=to_cylinders(1, 2), rtol=1e-3)
    is_core = np.sum(tags.values == 1) < np.sum(tags.values == 2)
    assert_near(r, 1 / 3 if is_core else 7 / 9)


def test_resultants_hold_on_the_moved_cells(tmp_path):
    def lug(occ):
        occ.cut([(2, occ.addRectangle(0, -2, 0, 5, 4))], [(2, occ.addDisk(3, 0, 0, 1, 1))])

    msh, path, _ = meshed(lug, tmp_path, per_arc=10)
    b = Body(msh)
    hole = boundary_measure(msh, lambda x: np.hypot(x[0] - 3, x[1]) < 1.01)
    L, bcs = ddg.loads.bearing(b.v, hole, (2, 1)) + ddg.loads.force(b.v, hole, (3, 0)), b.clamp()
    goal = ddg.goals.reaction(b.a, L, b.uh, b.side(0), 0, bcs=bcs)
    r = ddg.solve(b.a, L, goal, bcs=bcs, u=b.uh, shape=path)
    assert r.guaranteed and r.value == pytest.approx(-5, abs=1e-8)


@pytest.mark.skipif(not LONG, reason="takes a minute")
def test_a_machined_part():
    """Its reference is by NGSolve, on cells of order 5."""
    if not (path := Path(__file__).parents[3] / "shared/meshes/part.step").exists():
        pytest.skip("the file is not there")
    gmsh = pytest.importorskip("gmsh")
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize()
    gmsh.model.occ.importShapes(str(path))
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], 1)
    gmsh.model.mesh.generate(3)
    b = Body(model_to_mesh(gmsh.model, comm, 0)[0])
    gmsh.finalize()
    top = boundary_measure(b.msh, lambda x: x[2] > 66.67)
    goal, bcs = ddg.goals.mean(b.v[2], top), [support(b.V, lambda x: x[2] < -9.52)]
    r = ddg.solve(210e3 * b.a, -b.v[2] * top, goal, bcs=bcs, shape=path, rtol=1e-2)
    assert r.converged
    assert_near(r, -0.02185, 4e-5)


def test_a_load_on_a_flat_face_with_a_curved_rim(tmp_path):
    """A unit flux along a rod of length 1 does the work of its cross-section's area."""
    msh, path, _ = meshed(lambda occ: occ.addCylinder(0, 0, 0, 1, 0, 0, 1), tmp_path, per_arc=8)
    b = Body(msh, scalar=True)
    end = boundary_measure(msh, plane(0, 1))
    goals = {"work": b.v * end, "mean": ddg.goals.mean(b.v, end)}
    r = ddg.solve_goals(b.a, b.v * end, goals, bcs=b.clamp(), shape=path)
    assert_sharp(r["work"], np.pi, 15)
    assert_near(r["mean"], 1)
    assert r["mean"].value == pytest.approx(1, abs=1e-2)


def test_reactions_hold_on_the_moved_cells():
    """The bore of a quarter ring carries its weight, and the moment of that."""
    b = Body(ring(order=1))
    bcs, bore = [support(b.V, at_radius(1))], boundary_measure(b.msh, at_radius(1))
    L = -b.v[1] * b.dx
    goals = {
        "force": ddg.goals.reaction(b.a, L, b.uh, bore, 1, bcs=bcs),
        "moment": ddg.goals.reaction_moment(b.a, L, b.uh, bore, (0, 0), bcs=bcs),
    }
    for options in {}, {"rtol": 1e-3}:
        r = ddg.solve_goals(b.a, L, goals, bcs=bcs, u=b.uh, shape=to_cylinders(1, 2), **options)
        last = r["force"].u.function_space.mesh
        assert r["force"].value == pytest.approx(integral(last), rel=1e-9)
        assert r["moment"].lower <= integral(last, lambda x: x[0]) <= r["moment"].upper
        assert_near(r["force"], 3 * np.pi / 4)
        assert_near(r["moment"], 7 / 3)
    assert r["force"].converged and r["moment"].converged


def test_a_mean_holds_after_mend():
    msh = bent(mesh.create_unit_square(comm, 1, 1), 2, lambda x: x + [[0], [1.2]] * _dent(x))
    b = Body(msh, scalar=True)
    goal = ddg.goals.mean(b.v.dx(0), b.dx)
    ddg.mend(msh)
    r = ddg.solve(b.a, b.load_of(b.x[0]), goal, bcs=b.clamp())
    assert r.guaranteed and r.lower <= 1 <= r.upper and r.half_width < 1e-4


def _dent(x):
    return 4 * x[0] * (1 - x[0]) * (x[1] == 0)


def test_gauges_off_the_mesh_and_the_peak():
    b, L, _, _ = lame(ring(order=1))
    point, sigma = (np.cos(0.4), np.sin(0.4)), b.stress(b.v)

    def von_mises(r):
        return np.sqrt(1 + 3 * 16 / r**4) / 3

    radii = np.sqrt(1 + 3 * 0.05 * (np.arange(1000) + 0.5) / 1000)
    on_surface, ball = ddg.goals.on_surface(point, 0.004), ddg.goals.near(point, 0.02)
    goals = {
        "surface": (ddg.goals.von_mises(sigma, on_surface, out_of_plane=0), von_mises(1)),
        "ball": (ddg.goals.mean(ufl.tr(sigma), ball), 2 / 3),
        "peak": (ddg.goals.peak_stress(sigma, share=0.05, out_of_plane=0), von_mises(radii).mean()),
    }
    for goal, true in goals.values():
        r = ddg.solve(b.a, L, goal, bcs=b.rollers(), shape=to_cylinders(1, 2), rtol=3e-2)
        assert r.converged and r.shape_error > 0
        assert_near(r, true)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_curved_quadrilaterals_and_hexahedra(cell):
    """The flux through a quarter tube, whose walls are at 0 and 1."""

    def wrap(x):
        angle = np.pi / 2 * x[1]
        return np.vstack([(1 + x[0]) * [np.sin(np.pi / 2 - angle), np.sin(angle)], x[2:]])

    kind = mesh.CellType[cell]
    box = mesh.create_unit_cube(comm, 2, 2, 1, kind) if cell == "hexahedron" else None
    b = Body(bent(box or mesh.create_unit_square(comm, 2, 2, kind), 2, wrap), scalar=True)
    bcs = [support(b.V, at_radius(1)), support(b.V, at_radius(2), 1.0)]
    wall = boundary_measure(b.msh, at_radius(2))
    goal = ddg.goals.reaction(b.a, 0, b.uh, wall, bcs=bcs)
    r = ddg.solve(b.a, 0, goal, bcs=bcs, u=b.uh, shape=to_cylinders(1, 2), rtol=5e-2)
    assert r.converged and not r.notes
    assert_near(r, np.pi / 2 / np.log(2))
    x, y, _ = b.V.tabulate_dof_coordinates().T
    on_cuts = np.abs(x * y) < 1e-12
    assert np.allclose(b.uh.x.array[on_cuts], np.log2((x + y)[on_cuts]), atol=1e-2)


@pytest.mark.mpi
def test_a_hot_spot_lies_on_the_true_surface(tmp_path):
    msh, path, _ = meshed(holed, tmp_path)
    b, L, bcs = pulled(msh)
    goal = ddg.goals.hot_spot(b.stress(b.v), out_of_plane=0)
    r = ddg.solve(b.a, L, goal, bcs=bcs, shape=path, rtol=1e-2)
    assert r.converged and not r.notes
    assert np.hypot(*r.location) == pytest.approx(1, abs=1e-12) and r.location[0] < 0.03
    assert_near(r, 4.3728616, 2e-3 * r.value)


def test_periodic_facets_stay_images_of_each_other(tmp_path):
    """Rayleigh's conductivity of a square array of holes."""

    def cell(occ):
        occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])

    msh, path, _ = meshed(cell, tmp_path, size=0.7, per_arc=8)
    b, share = Body(msh, scalar=True), np.pi / 16
    ends = [[boundary_measure(msh, plane(axis, end)) for end in (-1, 1)] for axis in (0, 1)]
    L = -b.v.dx(0) / 4 * b.dx
    bcs = [ddg.supports.periodic(*pair) for pair in ends]
    r = ddg.solve(b.a, 4 * L, L, bcs=bcs, shape=path, rtol=1e-4)
    conductivity = 1 - 2 * share / (1 + share - 0.305827 * share**4 - 0.013362 * share**8)
    assert r.converged
    assert_near(r, 1 - share - conductivity, 1e-9)


def test_inverted_cells():
    straight = ring(order=1)
    b, L, bore, moved = lame(bent(straight, 2, lambda x: x + 0.6 * _off_vertices(straight, x)))
    goal = ddg.goals.mean(-ufl.dot(b.n, b.v), bore)
    with pytest.raises(ddg.InputError, match="inverted"):
        ddg.solve(b.a, L, goal, bcs=b.rollers())
    r = ddg.solve(b.a, L, goal, bcs=b.rollers(), shape=to_cylinders(1, 2), rtol=1e-5)
    assert r.converged
    assert_near(r, moved)


def _off_vertices(msh, x):
    """Outwards, at the middles of the chords of the bore."""
    return x * (np.hypot(*x) < 0.99)


def test_nested_refinement_moves_the_cells_when_the_shape_counts():
    b, L, _, moved = lame(ring(order=1))
    options = {"refinement": "nested", "subdomains": 2, "degree": 2, "rtol": 2e-5}
    r = ddg.solve(b.a, L, L, bcs=b.rollers(), shape=to_cylinders(1, 2), **options)
    assert r.converged
    assert_near(r, np.pi / 2 * moved)


def test_each_load_case_has_its_own_estimate():
    b, L, _, moved = lame(ring(order=1))
    loads = {"pressure": L, "weight": b.v[1] * b.dx}
    cases = ddg.solve_cases(
        b.a,
        loads,
        {"work": L},
        combinations={"triple": {"pressure": -3}},
        bcs=b.rollers(),
        shape=to_cylinders(1, 2),
        rtol=1e-4,
    )
    assert_near(cases["triple"]["work"], -3 * np.pi / 2 * moved)
    errors = [cases[name]["work"].shape_error for name in ("pressure", "triple")]
    assert errors[1] == pytest.approx(3 * errors[0]) and "shape error" in str(cases)


def test_a_projection_that_fails_late_keeps_the_last_interval():
    b, L, _, moved = lame(ring(order=1))
    steps = []

    def project(x):
        return to_cylinders(1, 2)(x) * (np.nan if steps else 1)

    r = ddg.solve(b.a, L, L, bcs=b.rollers(), shape=project, rtol=1e-6, callback=steps.append)
    assert not r.converged and "no finite projection" in r.notes[0]
    assert_near(r, np.pi / 2 * moved)


def test_it_is_printed_and_saved(tmp_path):
    b, L, _, _ = lame(ring(order=1))
    plain = ddg.solve(b.a, L, L, bcs=b.rollers())
    assert plain.shape_error is None and "shape error" not in str(plain)
    r = ddg.solve(b.a, L, L, bcs=b.rollers(), shape=to_cylinders(1, 2))
    assert f"about {r.shape_error:.1e}" in str(r) and "not a bound" in str(r)
    r.save(tmp_path)
    loaded = ddg.load(tmp_path)
    assert loaded.shape_error == r.shape_error and loaded.options["shape"] == "function"
    content = json.loads((tmp_path / "result.json").read_text())
    del content["shape_error"], content["steps"][0]["shape_error"]
    (tmp_path / "result.json").write_text(json.dumps(content))
    assert ddg.load(tmp_path).shape_error is None


def test_the_users_gmsh_session_is_left_alone(tmp_path):
    msh, path, _ = meshed(holed, tmp_path)
    import gmsh

    b, L, bcs = pulled(msh)
    gmsh.initialize()
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addPoint(0, 0, 0)
        gmsh.model.occ.synchronize()
        assert_near(ddg.solve(b.a, L, L, bcs=bcs, shape=path), HOLED)
        assert gmsh.model.getCurrent() == "mine" and gmsh.model.getEntities() == [(0, 1)]
    finally:
        gmsh.finalize()


@pytest.mark.mpi
def test_refusals(tmp_path, monkeypatch):
    msh, path, _ = meshed(holed, tmp_path)
    if comm.rank == 0:
        path.with_suffix(".step").write_text("no part")
        (path.parent / "gmsh.py").write_text("raise ImportError('not installed')")
    comm.barrier()
    b, L, bcs = pulled(msh)

    def refused(shape, match):
        with pytest.raises(ddg.DDGoalError, match=match):
            ddg.solve(b.a, L, L, bcs=bcs, shape=shape)

    refused(3, "STEP or BREP file, or a function")
    refused("part.stl", "not a STEP or BREP")
    refused(path.with_name("other.brep"), "There is no file")
    refused(path.with_suffix(".step"), "Gmsh cannot read")
    refused(lambda x: x.T, r"\(3, n\)")
    refused(to_cylinders(1.1), "does not fit .* away from it")
    msh.geometry.x[:] /= 1000
    refused(path, r"does not fit .* diagonal of 0\.004472, and the shape's 4\.472.* units")
    monkeypatch.setattr(sys, "path", [str(path.parent), *sys.path])
    refused(path, "needs Gmsh")
