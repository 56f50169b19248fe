"""The membrane and bending stress along a line."""

import numpy as np
import pytest
import ufl
from axisymmetry_tools import BORE, Revolved, section
from dolfinx import fem, mesh
from gauge_tools import Manufactured, assert_holds, box, comm, face, stress
from rod_tools import linearised
from shape_tools import to_cylinders

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.regions import box as within
from dolfinx_ddgoal.gallery.regions import plane, roller, support
from dolfinx_ddgoal.goals import linearised_stress

from curved_tools import LONG, ring


class Plate:
    """In plane stress, or a solid."""

    def __init__(self, msh, degree=2):
        self.V, u, self.v = displacements(msh, degree)
        self.msh, self.x, law = msh, ufl.SpatialCoordinate(msh), Isotropic.of(msh)
        self.a, self.sigma = law.work(u, self.v) * ufl.dx, law.stress(self.v)
        self.normal = ufl.dot(ufl.FacetNormal(msh), self.v)

    def along(self, start, end, radius, **options):
        zz = 0 if self.msh.topology.dim == 2 else None
        return linearised_stress(self.sigma, start, end, radius, out_of_plane=zz, **options)

    def pull(self, sigma_xx):
        """The tractions of that stress, on the whole boundary."""
        return sigma_xx * ufl.FacetNormal(self.msh)[0] * self.v[0] * ufl.ds


def without(*hole, n=4):
    """The unit square less a box."""
    msh = box(2, n)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    msh.topology.create_connectivity(2, 2)
    is_kept = ~within(*hole)(mesh.compute_midpoints(msh, 2, cells).T)
    return mesh.create_submesh(msh, 2, cells[is_kept])[0]


def assert_exact(result, exact):
    assert_holds(result, exact)
    assert result.half_width < 1e-7


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["bdd", "feti"])
def test_a_beam_gives_its_membrane_and_bending_stress_in_each_case(method):
    beam = Plate(box(2, 3))
    loads = {"pull": beam.pull(2.0), "bend": beam.pull(6 * (beam.x[1] - 0.5))}
    goals = {
        "membrane": beam.along((0.41, 0), (0.41, 1), 0.3, bending=False),
        "both": beam.along((0.41, 0), (0.41, 1), 0.3),
        "oblique": beam.along((0.2, 0), (0.9, 1), 0.3),
    }
    combinations = {"up": {"pull": 1, "bend": 1}, "down": {"pull": 1.5, "bend": -2}}
    options = {"method": method, "subdomains": 3, "solver_rtol": 1e-13}
    results = ddg.solve_cases(beam.a, loads, goals, combinations=combinations, **options)
    for case, membrane, both in ("pull", 2, 2), ("bend", 0, 3), ("up", 2, 5), ("down", 3, 9):
        for name, exact in ("membrane", membrane), ("both", both), ("oblique", both):
            assert_exact(results[case][name], exact)
    assert results["up"]["both"].location == (0.41, 1)
    assert results["down"]["oblique"].location == (0.2, 0)
    assert "at the middle of the line, (0.41, 0.5)" in " ".join(
        str(results["up"]["membrane"]).split()
    )
    assert not any("rod" in note for result in results["up"].values() for note in result.notes)


@pytest.mark.mpi
def test_a_stress_that_varies_across_the_line_is_read_on_it():
    """The line lies in a face, so half of the rod is outside."""
    beam = Plate(box(3, 1))
    L = beam.pull(1 + 2 * beam.x[1] + 4 * beam.x[2])
    goal = beam.along((0.3, 0, 0), (0.4, 1, 0), 1, bending=LONG)
    assert_exact(
        ddg.solve(beam.a, L, goal, solver_rtol=1e-13, subdomains=comm.size), 3 if LONG else 2
    )


@pytest.mark.parametrize(("order", "cell"), [(1, "quadrilateral"), (2, "triangle")])
def test_a_stress_that_is_not_linear(order, cell):
    p = Manufactured(box(2, 2, order, cell), 2)
    goal = linearised_stress(p.sigma, (0.5, 0.05), (1, 0.7), 0.25, out_of_plane=p.zz)
    result = p.solve({"goal": goal})["goal"]
    assert_holds(result, linearised(p.a, p.bcs, goal, stress))
    assert result.half_width < 0.01 * result.value


def test_the_fit_tends_to_that_on_the_line_at_second_order():
    p, ends = Manufactured(box(2, 3)), np.array([(0.37, 0), (0.37, 1)])
    s, weights = np.polynomial.legendre.leggauss(3)
    on_line = stress((ends.mean(axis=0) + np.outer(s, ends[1] - ends[0]) / 2).T)
    fits = [on_line @ (weights * (1 + 3 * side * s) / 2) for side in (-1, 1)]
    exact = max(np.sqrt(1.5 * np.sum((fit - np.trace(fit) / 3 * np.eye(3)) ** 2)) for fit in fits)
    for radius in 0.2, 0.05:
        goal = linearised_stress(p.sigma, *ends, radius, out_of_plane=p.zz)
        assert linearised(p.a, p.bcs, goal, stress) == pytest.approx(exact, rel=0.3 * radius**2)


@pytest.mark.mpi
def test_lames_tube_on_its_true_shape_and_on_a_plane_of_symmetry():
    tube = Plate(ring(order=1))
    bcs = [roller(tube.V, axis, plane(axis, 0)) for axis in range(2)]
    is_bore = ufl.dot(tube.x, ufl.FacetNormal(tube.msh)) < -0.5
    L = -ufl.conditional(is_bore, 1.0, 0.0) * tube.normal * ufl.ds
    goal = tube.along((1, 0), (2, 0), 0.25)
    result = ddg.solve(tube.a, L, goal, bcs=bcs, shape=to_cylinders(1, 2), rtol=3e-3)
    # The fit of 1/r² over [1, 2] has the mean 1/2, and the slope 12 (ln 2 − 3/4).
    fit = 0.5 - 6 * (np.log(2) - 0.75)
    assert result.guaranteed and result.converged and result.location == (1, 0)
    assert result.value == pytest.approx(np.sqrt(1 + 3 * (4 * fit) ** 2) / 3, rel=1e-2)


@pytest.mark.mpi
@pytest.mark.parametrize("radial", [0, 1])
def test_a_disc_in_bending_is_read_exactly_on_its_axis_and_off_it(radial):
    """The stress is 3 (1 + z) in both directions across the axis."""
    p = Revolved(*section(2, 0.0, radial), radial=radial)
    L = 3 * (1 + p.z) * (p.strain(p.v)[radial, radial] + p.strain(p.v)[2, 2]) * p.w * p.dx
    lines = {"on it": [(0, 0), (0, 1)], "oblique": [(0.7, 1), (0, 0.2)]}
    goals = {
        name: linearised_stress(p.stress(p.v), *np.roll(line, radial, axis=1), 0.4)
        for name, line in lines.items()
    }
    method = "feti" if radial else "bdd"
    results = ddg.solve_goals(p.a, L, goals, method=method, subdomains=3, solver_rtol=1e-13)
    for result in results.values():
        assert_exact(result, 6)
        assert not any("ends" in note for note in result.notes)


def test_a_tube_of_revolution_has_the_fit_of_the_plane_one():
    """So the fit is not weighted by r."""
    p = Revolved(*section(2, 1.0))
    goal = linearised_stress(p.stress(p.v), (1, 0.45), (2, 0.45), 0.2)
    result = ddg.solve(p.a, p.v[0] * p.w * p.ds(BORE), goal)

    def lame(x):
        return np.eye(3)[..., None] * np.array([1 - 4 / x[0] ** 2, 0 * x[0], 1 + 4 / x[0] ** 2]) / 3

    assert_holds(result, linearised(p.a, [], goal, lame))
    fit = 0.5 - 6 * (np.log(2) - 0.75)
    assert result.value == pytest.approx(np.sqrt(1 + 3 * (4 * fit) ** 2) / 3, rel=3e-3)


def test_with_a_given_temperature():
    """Between two rollers, the temperature y − y⁴ leaves only σ_xx = −T."""
    plate, Q = Plate(msh := box(2)), fem.functionspace(msh, ("Lagrange", 1))
    T, uh, t, q = fem.Function(Q), fem.Function(plate.V), ufl.TrialFunction(Q), ufl.TestFunction(Q)
    cold = [support(Q, plane(1, y)) for y in (0, 1)]
    given = {
        T: (ufl.dot(ufl.grad(t), ufl.grad(q)) * ufl.dx, 12 * plate.x[1] ** 2 * q * ufl.dx, cold)
    }
    bcs, thermal = [roller(plate.V, 0, plane(0, x)) for x in (0, 1)], T / 0.7 * ufl.Identity(2)
    total = ufl.replace(plate.sigma, {plate.v: uh}) - thermal
    goal = linearised_stress(total, (0.3, 0), (0.3, 1), 0.5, out_of_plane=0)
    L = ufl.inner(thermal, ufl.grad(plate.v)) * ufl.dx
    result = ddg.solve(plate.a, L, goal, bcs=bcs, u=uh, given=given)

    def sigma(x):
        return np.multiply.outer(np.diag([1.0, 0, 0]), x[1] ** 4 - x[1])

    exact = linearised(plate.a, bcs, plate.along((0.3, 0), (0.3, 1), 0.5), sigma)
    assert_holds(result, exact)
    assert result.given_share > 0.1 and result.half_width < 0.01 * exact


@pytest.mark.mpi
def test_at_a_sharp_shoulder_it_converges():
    """Statics gives the membrane and bending parts of σ_xx in the section of the thin part."""
    bar = Plate(without((0.5, 1), (0.5, 1)))
    bcs, L = [support(bar.V, plane(0, 0))], 4 * bar.x[1] * bar.v[0] * face(bar.msh, 0, 1)
    normal, gaps = ufl.as_matrix([[bar.sigma[0, 0], 0], [0, 0]]), []
    for radius in (0.2, 0.0125) if LONG else (0.2, 0.05):
        goal = linearised_stress(normal, (0.5, 0), (0.5, 0.5), radius, out_of_plane=0)
        result = ddg.solve(bar.a, L, goal, bcs=bcs, rtol=5e-3)
        assert result.guaranteed and result.converged
        assert "approaches it slowly" in " ".join(result.notes)
        gaps.append(abs(result.value - 2))
    assert gaps[1] < 0.6 * gaps[0] < 0.15


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("start", "end", "radius", "message"),
    [
        ((0.3, 0), (0.3, 1), 0.9, r"leaves the body, between about \(0.3, 0.2\d*\) and \(0.3, 0.4"),
        (
            (0.8, 0),
            (0.8, 1.1),
            0.2,
            r"leaves the body, between about \(0.8, 1\S*\) and \(0.8, 1.1\)",
        ),
        ((3, 0), (3, 1), 0.2, "line of the rod .* is outside the body"),
        ((0.8, 0, 0), (0.8, 1, 0.1), 0.2, "not in the plane"),
        ((0.8, 0), (0.8, 1), 1e-5, "too slender"),
        ((0.8, 0), (0.8, 0), 0.1, "has the length 0"),
        ((0.8, 0), (0.8, 1, 0), 0.1, "Pass two points"),
        ((0.8, 0), (0.8, 1), -1, "positive length"),
    ],
)
def test_a_bad_line(start, end, radius, message):
    plate = Plate(without((0.25, 0.5), (0.25, 0.5)))
    with pytest.raises(ddg.InputError, match=message):
        ddg.solve(plate.a, plate.pull(1.0), plate.along(start, end, radius))


@pytest.mark.mpi
def test_a_line_across_a_crack_is_refused_and_one_beside_it_keeps_to_its_side():
    case = ddg.gallery.edge_crack(comm=comm)
    plate = Plate(case.msh)
    # The second rod holds the tip, which is at x = 0.5.
    for x in 0.1, 0.47:
        with pytest.raises(ddg.InputError, match="crosses a crack"):
            ddg.solve(plate.a, 0, plate.along((x, -0.2), (x, 0.2), 0.1))
    through_tip = plate.along((0.5, -0.2), (0.5, 0.2), 0.1)
    assert linearised(plate.a, [], through_tip, lambda x: np.zeros((3, 3, x.shape[1]))) == 0
    beside = plate.along((0.05, 0.04), (0.25, 0.04), 0.1, bending=False)

    def below(x):
        return np.multiply.outer(np.diag([1.0, 0, 0]), x[1] < 0)

    assert linearised(plate.a, [], beside, below) == 0
    notes = ddg.solve(plate.a, 0, beside, max_iterations=0).notes
    assert any("ends inside the body at (0.25, 0.04)" in note for note in notes)
