"""The exact goal lies in the interval, for random problems whose exact solution is a polynomial."""

from itertools import permutations, product

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import compat
from dolfinx_ddgoal.gallery.regions import boundary_facets, cell_tags, plane
from dolfinx_ddgoal.recovery.stars import passes

from solver_tools import assert_encloses, comm, integral

pytestmark = pytest.mark.mpi
EXACT_DEGREE = 4


def distorted_mesh(rng, dim, n):
    """A unit square or cube. Vertices move within their faces, and every numbering is shuffled."""
    grid = np.array(list(product(range(n + 1), repeat=dim)))
    x = (grid + rng.uniform(-0.15, 0.15, grid.shape) * (grid % n > 0)) / n
    strides = (n + 1) ** np.arange(dim)[::-1]
    corners = np.flatnonzero((grid < n).all(axis=1))
    paths = [np.cumsum([0, *strides[list(order)]]) for order in permutations(range(dim))]
    cells = (corners[:, None, None] + np.array(paths)).reshape(-1, dim + 1)
    order = rng.permutation(len(x))
    cells = rng.permuted(rng.permutation(np.argsort(order)[cells]), axis=1)
    own = slice(None) if comm.rank == 0 else slice(0)
    return compat.mesh_in_place(comm, cells[own], x[order][own])


def polynomial(rng, dim, degree):
    powers = [p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree]
    weights = rng.uniform(-1, 1, len(powers))
    return lambda x: sum(
        w * np.prod(x[:dim].T ** np.array(p), axis=1) for w, p in zip(weights, powers, strict=True)
    )


def random_problem(rng, dim, n, degree, is_scalar, is_layered):
    msh = distorted_mesh(rng, dim, n)
    shape, width = ((), 1) if is_scalar else ((dim,), dim)
    V = fem.functionspace(msh, ("Lagrange", degree, shape))

    # Each component is held on one or two faces, where it has the degree of the space.
    faces = [(int(rng.integers(dim)), 0)]
    supports = [faces + [(c, 1)] * int(rng.integers(2) * (c != faces[0][0])) for c in range(width)]
    if not is_scalar and rng.integers(2):
        supports = [[(c, 0)] for c in range(dim)]
    smooth = [polynomial(rng, dim, degree) for _ in range(width)]
    rough = [polynomial(rng, dim, EXACT_DEGREE - len(held)) for held in supports]
    exact = fem.Function(fem.functionspace(msh, ("Lagrange", EXACT_DEGREE, shape)))

    def solution(x):
        distances = [np.prod([x[axis] - at for axis, at in held], axis=0) for held in supports]
        return np.array(
            [s(x) + 3 * d * r(x) for s, d, r in zip(smooth, distances, rough, strict=True)]
        )

    exact.interpolate(solution)
    bcs = []
    for c, held in enumerate(supports):
        data = fem.Function(V if is_scalar else V.sub(c).collapse()[0])
        data.interpolate(smooth[c])
        spaces = V if is_scalar else (V.sub(c), data.function_space)
        for face in held:
            dofs = fem.locate_dofs_topological(spaces, dim - 1, boundary_facets(msh, plane(*face)))
            bcs.append(fem.dirichletbc(data, dofs, None if is_scalar else V.sub(c)))

    pairs = [(i, j) for i in range(dim) for j in range(i + 1)]
    size = dim if is_scalar else len(pairs)
    factor = rng.standard_normal((size, size))
    hooke = fem.Constant(msh, factor @ factor.T + 0.05 * np.eye(size))
    modulus = fem.Function(fem.functionspace(msh, ("DG", 0)))
    slope = is_layered * rng.uniform(-50, 50, 3)
    modulus.interpolate(lambda x: 10 ** (2 * np.sin(slope @ x)))

    def strain(w):
        if is_scalar:
            return ufl.grad(w)
        return ufl.as_vector([w[i].dx(j) + w[j].dx(i) for i, j in pairs])

    v = ufl.TestFunction(V)
    a = modulus * ufl.dot(hooke * strain(ufl.TrialFunction(V)), strain(v)) * ufl.dx
    stress = hooke * strain(exact)
    if is_layered:
        L = modulus * ufl.dot(stress, strain(v)) * ufl.dx
    else:
        if not is_scalar:
            units = [np.outer(*np.eye(dim)[[i, j]]) for i, j in pairs]
            stress = sum(stress[k] * ufl.as_matrix((m + m.T).tolist()) for k, m in enumerate(units))
        traction = ufl.dot(stress, ufl.FacetNormal(msh))
        L = ufl.inner(traction, v) * ufl.ds - ufl.inner(ufl.div(stress), v) * ufl.dx

    def weights(*tail):
        return fem.Constant(msh, rng.uniform(-1, 1, (*shape, *tail)))

    dx = ufl.Measure("dx", msh, subdomain_data=cell_tags(msh, lambda x: x[0] + 0.1 * x[1] > 0.5))
    body, skin, flux = weights(), weights(), weights(dim)

    def goal(w):
        return (ufl.inner(body, w) + ufl.inner(flux, ufl.grad(w))) * dx(1) + ufl.inner(
            skin, w
        ) * ufl.ds

    return a, L, goal(v), bcs, integral(goal(exact))


@settings(max_examples=150 if comm.size == 1 else 15)
@given(
    seed=st.integers(0, 2**32),
    size=st.sampled_from([(2, 1), (2, 2), (2, 3), (2, 5), (3, 1), (3, 2)]),
    degree=st.integers(1, 3),
    is_scalar=st.sampled_from([False, False, True]),
    is_layered=st.booleans(),
    subdomains=st.integers(1, 9),
    is_scattered=st.booleans(),
    iterations=st.sampled_from([0, 1, 2, 5, 500]),
    method=st.sampled_from(["bdd", "feti"]),
    recovery=st.sampled_from(["star", "star", "eet"]),
    nesting=st.sampled_from(["", "", "refine", "enrich"]),
)
# Two triangles have the corner patches of one cell; then the cube of six tetrahedra.
@example(1, (2, 1), 1, False, False, 1, False, 500, "bdd", "star", "")
@example(2, (2, 1), 2, False, False, 2, False, 0, "bdd", "star", "")
@example(3, (3, 1), 1, False, False, 1, False, 500, "bdd", "star", "")
@example(4, (3, 1), 2, False, True, 6, False, 1, "feti", "star", "")
def test_the_exact_goal_is_inside(
    seed,
    size,
    degree,
    is_scalar,
    is_layered,
    subdomains,
    is_scattered,
    iterations,
    method,
    recovery,
    nesting,
):
    rng = np.random.default_rng(seed)
    dim, n = size
    degree = min(degree, 5 - dim)
    a, L, goal, bcs, exact = random_problem(rng, dim, n, degree, is_scalar, is_layered)
    options = {"subdomains": subdomains, "method": method, "recovery": recovery}
    if is_scattered:
        slope = rng.uniform(0, 100, 3)[:dim]
        msh = a.arguments()[0].ufl_function_space().mesh
        options["subdomains"] = cell_tags(msh, lambda x: np.floor(slope @ x[:dim]) % subdomains)
    if nesting:
        tag = min(ddg.solve(a, L, goal, bcs=bcs, max_iterations=0, **options).eta)
        options[nesting] = {tag: 1 if nesting == "refine" else degree + 1}
    result = ddg.solve(a, L, goal, bcs=bcs, max_iterations=iterations, **options)
    assert_encloses(result, exact)
    assert result.checks.equilibrium < 1e-10


@pytest.mark.parametrize(("dim", "n", "degree"), [(2, 5, 1), (2, 5, 3), (3, 2, 1), (3, 2, 2)])
@pytest.mark.parametrize("recovered_apart", [{}, {"refine": {0: 1}}])
def test_stars_that_are_only_balanced_keep_the_guarantee(
    dim, n, degree, recovered_apart, monkeypatch
):
    a, L, goal, bcs, exact = random_problem(np.random.default_rng(7), dim, n, degree, False, True)
    options = {"bcs": bcs, "subdomains": 3, "max_iterations": 1, **recovered_apart}
    careful = ddg.solve(a, L, goal, **options)
    monkeypatch.setattr(passes, "_UNMINIMISED", 1.9)
    monkeypatch.setattr(passes, "_MAX_SWEEPS", 0)
    careless = ddg.solve(a, L, goal, **options)
    assert careless.forward_error.discretization > 1.5 * careful.forward_error.discretization
    assert careless.checks.equilibrium < 1e-10
    assert_encloses(careless, exact)
