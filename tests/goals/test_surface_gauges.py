"""Surface gauges, against a plain NumPy statement of what they read."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from gauge_tools import LAMBDA, MU, assert_holds, bend, box, comm, face, von_mises

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import goals
from dolfinx_ddgoal.calls import read_with_goals
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.gallery.regions import boundary_facets, plane, support
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.reader import read_model

from curved_tools import LONG, ring


def skewed(x):
    """A cubic field that is zero on x = 0."""
    z = x[2] if len(x) == 3 else 0
    field = [x[0] * (x[0] ** 2 - 2 * x[1] ** 2 + z), x[0] * (x[0] * x[1] + 3 * x[1] - 1)]
    return field if len(x) == 2 else [*field, x[0] * (z**2 + x[1] * z - x[0])]


def symmetric(x):
    """A cubic field with the planes of symmetry x = 0, which it moves by 3, and z = 0."""
    z = x[2] if len(x) == 3 else 0
    field = [3 + x[0] * (1 + x[0] ** 2 - x[1] + z**2), x[0] ** 2 * (1 - x[1]) + x[1] ** 2 - z**2]
    return field if len(x) == 2 else [*field, z * (x[1] ** 2 - x[0] ** 2)]


class Part:
    """The problem that a field solves. Its data are written once, for NumPy and for UFL."""

    def __init__(self, msh, field=skewed, degree=1, *, rich=False, scalar=False, fibre=0.0):
        self.msh, self.dim, self.rich, self.fibre = msh, msh.topology.dim, rich, fibre
        self.field = (lambda x: field(x)[1:2]) if scalar else field
        self.V = fem.functionspace(msh, ("Lagrange", degree, (1 if scalar else self.dim,)))
        u, self.v, self.uh = (
            ufl.TrialFunction(self.V),
            ufl.TestFunction(self.V),
            fem.Function(self.V),
        )
        self.x, self.n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
        exact = ufl.as_vector(self.field(list(self.x)))
        self.a = ufl.inner(self.elastic(u), ufl.grad(self.v)) * ufl.dx
        self.L = -ufl.dot(ufl.div(self.stress(exact)), self.v) * ufl.dx
        self.L += ufl.dot(self.stress(exact) * self.n, self.v) * ufl.ds
        if rich:
            self.L += (
                ufl.inner(self.elastic(u=exact) - self.stress(exact), ufl.grad(self.v)) * ufl.dx
            )
            along = ufl.as_vector([1.0] * len(exact))
            spring = (2 + self.x[1]) * ufl.dot(along, self.v) * along
            self.a += ufl.dot(spring, u) * face(msh, 0, 1)
            self.L += ufl.dot(spring, exact) * face(msh, 0, 1)
        if field is skewed and scalar:
            self.bcs = [self.roller(0, 0.0)]
        elif field is skewed:
            self.bcs = [support(self.V, plane(0, 0))]
        else:
            values = {} if scalar else {0: 3.0, 2: 0.0} if self.dim == 3 else {0: 3.0}
            self.bcs = [self.roller(axis, value) for axis, value in values.items()]

    def roller(self, axis, value):
        facets = boundary_facets(self.msh, plane(axis, 0))
        V = self.V.sub(axis) if self.V.num_sub_spaces > 1 else self.V
        return fem.dirichletbc(value, fem.locate_dofs_topological(V, self.dim - 1, facets), V)

    @property
    def hooke(self):
        """With a fibre along a diagonal, which spoils every plane of symmetry."""
        eye, along = np.eye(self.dim), np.ones(self.dim)
        fibre = self.fibre * np.outer(along, along)
        if len(self.field(along)) == 1:
            return (eye + fibre)[None, :, None]
        pairs = np.einsum("ab,ij->aibj", eye, eye) + np.einsum("aj,bi->aibj", eye, eye)
        return LAMBDA * np.multiply.outer(eye, eye) + MU * pairs + np.multiply.outer(fibre, fibre)

    def grading(self, x):
        return 1 + self.rich * x[1] ** 2

    def heat(self, x, sin):
        return sin(x[1] + x[0] ** 2) if self.rich else 0 * x[0]

    def elastic(self, u):
        a, i, b, j = ufl.indices(4)
        law = ufl.as_tensor(self.hooke.tolist())[a, i, b, j] * u[b].dx(j)
        return self.grading(self.x) * ufl.as_tensor(law, (a, i))

    def stress(self, u):
        eye = ufl.as_tensor(np.eye(self.dim)[: u.ufl_shape[0]].tolist())
        return self.elastic(u) - self.heat(self.x, ufl.sin) * eye

    def solve(self, wanted, **options):
        return ddg.solve_goals(
            self.a, self.L, wanted, bcs=self.bcs, u=self.uh, quiet=True, **options
        )

    def rule(self, gauge):
        """Points `(dim, points)`, weights and normals for the gauge, from all ranks."""
        model = read_model(
            self.a, self.L, goals.mean(self.v[0].dx(0), gauge).columns(), bcs=self.bcs
        )
        weight, cells, found = model.weights[gauge], model.cells, []
        points, shares = polynomials.quadrature(self.dim - 1, 20)
        for side, values in zip(weight.rows, weight.values, strict=True):
            cell, facet = np.divmod([side], self.dim + 1)
            nodes = cells.on_facets(cell, facet)[0]
            tangents = polynomials.lagrange_gradient(cells.order, points) @ (nodes - nodes[0])
            if self.dim == 2:
                area = tangents[:, 0, ::-1] * [1, -1]
            else:
                area = np.cross(tangents[:, 0], tangents[:, 1]) / 2
            inner = cells.places(cell, np.eye(self.dim + 1)[facet])[0, 0]
            area *= np.sign(area.mean(axis=0) @ (nodes.mean(axis=0) - inner))
            size = np.linalg.norm(area, axis=1)
            x = polynomials.lagrange(cells.order, points) @ nodes
            own = polynomials.lagrange(polynomials.degree_of(self.dim - 1, len(values)), points)
            found.append((x, own @ values * size * shares, area / size[:, None]))
        x, w, n = map(np.concatenate, zip(*comm.allreduce(found), strict=True))
        assert np.all(w >= -1e-16) and w.sum() == pytest.approx(1, abs=1e-12)
        assert np.all(np.linalg.norm(x - gauge.point, axis=1) < gauge.radius)
        return x.T, w, n

    def reading(self, gauge, mirrors=()):
        """The gradient, the stress and the mean u, with no use of Stokes's theorem or the load."""
        x, w, n = self.rule(gauge)
        mean = np.array(self.field(x)) @ w
        for axis in mirrors:
            flip = 1 - 2 * np.eye(self.dim)[axis]
            x, w, n = np.hstack([x, flip[:, None] * x]), np.tile(w / 2, 2), np.vstack([n, n * flip])
        steps = 1e-30j * np.eye(self.dim)[..., None]
        slopes = np.stack([np.imag(self.field(x + step)) * 1e30 for step in steps], axis=1)
        N = w @ n
        m = N / np.linalg.norm(N)
        along = slopes * (n @ m) - np.einsum("aip,i,pj->ajp", slopes, m, n)
        along = along @ w / np.linalg.norm(N)
        hooke = self.hooke * (self.grading(x) @ w)
        force = np.einsum("aibj,bjp,pi,p->a", self.hooke, slopes, n, w * self.grading(x))
        across = np.linalg.solve(
            np.einsum("aibj,i,j->ab", hooke, N, m), force - np.tensordot(hooke, along) @ N
        )
        gradient = along + np.outer(across, m)
        heat = (self.heat(x, np.sin) @ w) * np.eye(self.dim)[: len(gradient)]
        return gradient, np.tensordot(hooke, gradient) - heat, mean


def goals_and_values(part, gauge, mirrors=()):
    gradient, stress, mean = part.reading(gauge, mirrors)
    sigma, zz = part.stress(part.uh), {"out_of_plane": 0.5} if part.dim == 2 else {}
    cases = {
        "slope": (goals.mean(part.v[0].dx(1), gauge), gradient[0, 1]),
        "xx": (goals.mean_stress(sigma, gauge, (0, 0)), stress[0, 0]),
    }
    if not mirrors:
        both = goals.mean(part.v[0] + part.v[0].dx(0), gauge)
        cases["both"] = both, mean[0] + gradient[0, 0]
    if len(stress) > 1:
        tensor = np.diag([0, 0, 0.5])
        tensor[: part.dim, : part.dim] = stress
        cases["mises"] = goals.von_mises(sigma, gauge, **zz), von_mises(tensor)
        cases["least"] = (
            goals.principal_stress(sigma, gauge, 2, **zz),
            np.linalg.eigvalsh(tensor)[0],
        )
    return cases


def assert_all_hold(part, gauge, mirrors=(), **options):
    cases = goals_and_values(part, gauge, mirrors)
    results = part.solve({name: goal for name, (goal, _) in cases.items()}, **options)
    for name, (_, exact) in cases.items():
        assert_holds(results[name], exact)
    return results


UNSOLVED = {"subdomains": 3, "max_iterations": 0}
FETI = {"subdomains": 3, "max_iterations": 0, "method": "feti"}
long = pytest.mark.skipif(not LONG, reason="DDGOAL_LONG=1 runs it")


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "kind", "point", "radius", "mirrors", "options"),
    [
        ((2, 2, 2), {"fibre": 0.3}, bend((0.7, 1)), 0.2, (), FETI),
        ((2, 2, 1, "quadrilateral"), {"rich": True}, (1, 0.9), 0.3, (), UNSOLVED),
        ((2, 2, 2), {"field": symmetric}, (0, 1), 0.3, (0,), UNSOLVED),
        ((3, 1), {"field": symmetric}, (0, 1, 0), 0.9, (0, 2), FETI),
        ((2, 2, 2), {"scalar": True, "fibre": 1}, bend((0.7, 1)), 0.2, (), UNSOLVED),
        ((3, 1), {"field": symmetric, "scalar": True}, (0, 1, 0.5), 0.5, (0,), FETI),
        pytest.param((3, 1, 2), {"fibre": 0.3}, bend((0.6, 1, 0.5)), 0.5, (), UNSOLVED, marks=long),
        pytest.param((3, 1, 2), {"rich": True}, (1, 0.7, 0.5), 0.5, (), FETI, marks=long),
    ],
)
def test_intervals_hold_on_coarse_meshes(shape, kind, point, radius, mirrors, options):
    assert_all_hold(Part(box(*shape), **kind), goals.on_surface(point, radius), mirrors, **options)


@pytest.mark.parametrize(
    ("shape", "kind", "point", "mirrors"),
    [
        ((2, 2), {"rich": True, "fibre": 0.3, "degree": 4}, (1, 0.4), ()),
        pytest.param((2, 2, 2), {"rich": True, "degree": 4}, bend((0.6, 1)), (), marks=long),
        ((2, 2), {"rich": True, "scalar": True, "fibre": 1, "degree": 4}, (1, 0.4), ()),
        ((2, 2, 2), {"field": symmetric, "scalar": True, "degree": 4}, (0, 1), (0,)),
        pytest.param((3, 1), {"field": symmetric, "degree": 3}, (0, 1, 0.5), (0,), marks=long),
    ],
)
def test_narrow_intervals_hold_too(shape, kind, point, mirrors):
    results = assert_all_hold(Part(box(*shape), **kind), goals.on_surface(point, 0.5), mirrors)
    assert max(result.half_width for result in results.values()) < 2e-4


def uniform(x):
    """Zero on x = 0."""
    return [x[0] * own for own in (1.0, -0.7, 0.4)[: len(x)]]


@pytest.mark.parametrize(
    ("cell", "point", "radius"),
    [
        ("triangle", (0.8, 0.6), 0.5),
        ("triangle", (0.5**0.5, 0.5**0.5), 1e-4),
        pytest.param("tetrahedron", (0.8, 0.6, 0.4), 0.5, marks=long),
    ],
)
def test_a_uniform_stress_on_a_coarse_curved_loaded_surface_is_read_exactly(cell, point, radius):
    part, gauge = Part(ring(cell), uniform, 2, fibre=0.3), goals.on_surface(point, radius)
    part.bcs = []
    stress = np.tensordot(part.hooke, np.outer(uniform(np.ones(part.dim)), np.eye(part.dim)[0]))
    sigma = part.elastic(part.v)
    indices = {"xx": (0, 0), "xy": (0, 1), "yy": (1, 1)}
    wanted = {name: goals.mean_stress(sigma, gauge, i) for name, i in indices.items()}
    results = part.solve(wanted, subdomains=1)
    for result, index in zip(results.values(), indices.values(), strict=True):
        assert_holds(result, stress[index])
        assert result.fe_value == pytest.approx(stress[index], abs=1e-9)


@pytest.mark.parametrize(
    ("dim", "kind", "point", "count"),
    [
        (2, {}, (0.5, 1), 1),
        (2, {"rich": True}, (1, 0.5), 3),
        (3, {"fibre": 0.3}, (0.5, 1, 0.5), 3),
        (3, {"field": symmetric}, (0, 1, 0), 2),
    ],
)
def test_von_mises_solves_only_for_what_the_load_leaves_open(dim, kind, point, count):
    part, zz = Part(box(dim, 1), **kind), {"out_of_plane": 0} if dim == 2 else {}
    wanted = [goals.von_mises(part.elastic(part.v), goals.on_surface(point, 0.9), **zz), part.L]
    model, placed = read_with_goals(part.a, part.L, wanted, part.bcs, None, Options())
    assert [own.columns for own in placed] == [range(1, count + 1), range(count + 1, count + 2)]
    assert len(model.cells.loads) == count + 2


def weight_of(part, gauge):
    column = goals.mean(part.v[0].dx(0), gauge).columns()
    return read_model(part.a, part.L, column, bcs=part.bcs).weights[gauge]


def test_a_roller_is_a_mirror_only_where_everything_is_symmetric():
    gauge = goals.on_surface((0, 1), 0.3)
    assert len(weight_of(Part(box(2), symmetric), gauge).mirrors) == 1
    sheared, slanted = Part(box(2), symmetric), box(2)
    sheared.L += sheared.v[1] * face(sheared.msh, 0, 0) - sheared.v[1] * face(sheared.msh, 0, 1)
    slanted.geometry.x[:, 1] -= 0.5 * slanted.geometry.x[:, 0]
    for part in (sheared, Part(slanted, symmetric)):
        assert not len(weight_of(part, gauge).mirrors)
    part = Part(box(2), symmetric, 3, fibre=0.3)
    notes = assert_all_hold(part, gauge)["xx"].notes
    assert "ends at an edge, a support or a change of material" in notes[0]


def test_a_gauge_beside_a_mirror_says_that_it_reads_on_it():
    part = Part(box(2), symmetric)
    assert not weight_of(part, goals.on_surface((0, 1), 0.3)).notes
    (note,) = weight_of(part, goals.on_surface((0.06, 1), 0.3)).notes
    assert "reads the gradient at (0, 1)" in note


def test_the_weight_keeps_to_one_face_and_one_material():
    wall = Part(mesh.create_rectangle(comm, [[0, 0], [1, 0.02]], [8, 1]))
    x, w, _ = wall.rule(goals.on_surface((0.53, 0.02), 0.2))
    assert np.allclose(x[1], 0.02) and x[0] @ w == pytest.approx(0.53, abs=1e-12)
    x = wall.rule(goals.on_surface((0.97, 0.02), 0.2))[0]
    assert np.allclose(x[1], 0.02)

    part = Part(box(2))
    part.a += (
        5 * ufl.conditional(part.x[0] > 0.5, 1, 0) * part.a.integrals()[0].integrand() * ufl.dx
    )
    assert part.rule(goals.on_surface((0.45, 1), 0.3))[0][0].max() < 0.5


def test_the_normal_may_be_in_the_expression():
    part, gauge = Part(box(2, 2, 2), degree=4), goals.on_surface(bend((0.6, 1)), 0.2)
    x, w, n = part.rule(gauge)
    result = part.solve({"lift": goals.mean(ufl.dot(part.v, part.n), gauge)})["lift"]
    assert_holds(result, np.einsum("ip,pi,p", skewed(x), n, w))
    assert result.half_width < 1e-5


def test_a_load_that_was_truncated_in_the_gauge_widens_the_interval():
    part, gauge = Part(box(2), degree=3), goals.on_surface((0.5, 1), 0.3)
    goal = {"yy": goals.mean_stress(part.elastic(part.v), gauge, (1, 1))}
    before = part.solve(goal)["yy"]
    # A pressure on a strip so narrow that the reader drops it. The gauge reads it directly.
    strip = ufl.conditional(ufl.And(part.x[0] > 0.5, part.x[0] < 0.5 + 1e-6), 1, 0)
    part.L += strip * part.v[1] * face(part.msh, 1, 1)
    highest = comm.allreduce(weight_of(part, gauge).values.max(initial=0.0), MPI.MAX)
    assert before.half_width < 1e-9
    assert_holds(part.solve(goal)["yy"], before.value + 1e-6 * highest)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("point", "radius", "message"),
    [
        ((0, 0.5), 0.1, "is on a support"),
        ((0.5, 0.5), 0.1, "off the mesh's surface"),
        ((1.1, 0.5), 0.1, "off the mesh's surface"),
        ((1, 0.5), 9.0, "too large for the face"),
    ],
)
def test_a_misplaced_gauge_is_refused(point, radius, message):
    part = Part(box(2, 1))
    with pytest.raises(ddg.InputError, match=message):
        part.solve({"goal": goals.mean(part.v[0].dx(0), goals.on_surface(point, radius))})
