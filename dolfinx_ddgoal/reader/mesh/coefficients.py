"""The user's Functions as polynomials on simplices."""

from itertools import product

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal.enclosure import degrees, rounding
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import limits, polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein_basis
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints, chunks
from dolfinx_ddgoal.parallel.failures import checked
from dolfinx_ddgoal.reader.mesh.ghosts import Ghosts
from dolfinx_ddgoal.reader.mesh.shapes import corner_weights, patterns
from dolfinx_ddgoal.reader.mesh.simplices import Pieces, Simplices

type Element = basix.finite_element.FiniteElement


class LinearOnSimplices(fem.Function):
    """A Function of degree 1 that is read as linear on each simplex of a split cell."""


def owners_values(function: fem.Function) -> Floats:
    """A Function's array, with the owners' values in place of ghosts that may be stale. Collective.

    The user's array is left as it is.
    """
    comm, x = checked(function.function_space.mesh.comm), function.x
    if comm.size == 1:
        return x.array
    return Ghosts(comm, x.index_map).from_owners(x.array.reshape(-1, x.block_size)).ravel()


def is_lagrange(space: fem.FunctionSpace) -> bool:
    """Whether each component is a Lagrange element, continuous or not, with point values."""
    element = space.ufl_element()
    if element.is_mixed or element.is_quadrature or element.is_custom_element:
        return False
    return (
        element.element_family == basix.ElementFamily.P
        and element.basix_element.interpolation_is_identity
    )


def check_function(function: ufl.Coefficient, simplices: Simplices) -> None:
    """Refuse a coefficient that `enclosed` cannot read."""
    if not isinstance(function, fem.Function):
        raise InputError("A ufl.Coefficient has no values. Use a dolfinx Function.")
    space, name = function.function_space, f"The Function '{function.name}'"
    if space.mesh._cpp_object is not simplices.mesh._cpp_object:
        raise UnsupportedError(f"{name} is on another mesh. Interpolate it onto the mesh of `a`.")
    if function.x.array.dtype != np.float64:
        raise UnsupportedError(f"{name} is complex or in single precision. Use dtype=np.float64.")
    element = space.ufl_element()
    if (
        element.is_mixed
        or element.is_quadrature
        or getattr(element, "is_real", False)
        or element.map_type != basix.MapType.identity
        or element.polyset_type != basix.PolysetType.standard
        or space.element.needs_dof_transformations
    ):
        raise UnsupportedError(
            f"{name} is in a mixed, quadrature or other space that cannot be read. Collapse it, "
            "or interpolate it into a Lagrange or DG space."
        )
    limit = limits.MAX_LOAD_DEGREE[simplices.dim]
    if _degree_on(element.basix_element, simplices.dim) > 2 * limit:
        raise UnsupportedError(
            f"{name} has a degree beyond the limit in {simplices.dim}D, which is {limit}. "
            "Interpolate it into a space of lower degree."
        )


def cell_dofs(space: fem.FunctionSpace, cells: Ints | slice) -> Ints:
    """The positions in a Function's array, `(cells, scalar dofs, block)`."""
    dofmap, block = space.dofmap, space.ufl_element().block_size
    nodes = dofmap.list[cells]
    unrolled = nodes[:, :, None] * dofmap.bs + np.arange(dofmap.bs, dtype=nodes.dtype)
    return unrolled.reshape(len(nodes), nodes.shape[1] * dofmap.bs // block, block)


def block_of_component(space: fem.FunctionSpace) -> Ints:
    """Which entry of the block holds each component, in the shape of the Function."""
    shape = space.value_shape
    if not space.ufl_element().is_symmetric:
        return np.arange(int(np.prod(shape))).reshape(shape)
    symmetry = space.ufl_element().pullback._symmetry
    return np.array([symmetry[index] for index in np.ndindex(shape)]).reshape(shape)


def enclosed(
    element: Element, dofs: Floats, pieces: Pieces, has_offset: bool = True
) -> tuple[Floats, Bools, Floats]:
    """A finite element function as a polynomial in the barycentric coordinates of each piece.

    Args:
        element: that of one entry of the block, on the user's cells.
        dofs: `(pieces, element's dofs, block)`, those of the cell that holds each piece.
        pieces: simplices, or facets of them.
        has_offset: if not, a constant may be left out, whose digits a gradient would lose.

    Returns:
        Nodal values `(pieces, nodes, block)`; `(pieces,)` true where these only interpolate
        the function, because it is not polynomial there; and elsewhere a bound on what they miss.
    """
    dim = pieces.x.shape[1] - 1
    degree = _degree_on(element, dim)
    dofs = _blocked(element, dofs)
    inexact, truncation = np.zeros(len(pieces), dtype=bool), np.zeros(len(pieces))
    if degree == 0:
        return _tabulate(element, np.zeros((1, pieces.x.shape[2]))) @ dofs, inexact, truncation
    # With the first dof taken out, a constant stays the same to the last bit.
    base = _offset(element, dofs)
    dofs, size = dofs - base, degrees.largest(dofs)
    reference = np.asarray(basix.geometry(element.cell_type))
    values = np.empty((len(pieces), polynomials.count(dim, degree), dofs.shape[2]))
    for rows in patterns(pieces.corner):
        points = polynomials.nodes(dim, degree) @ reference[pieces.corner[rows[0]]]
        values[rows] = polynomials.apply(_tabulate(element, points), dofs[rows])

    inexact = ~pieces.affine & dofs.any(axis=(1, 2))
    # A mapped cell holds the polynomials of the element's degree, and an extruded one their
    # products with those of the third coordinate.
    for multiple in range(1, pieces.x.shape[2]):
        trial = min(degree, multiple * element.embedded_superdegree)
        open_rows = np.flatnonzero(inexact)
        work = (trial + 1) ** pieces.x.shape[2] * max(polynomials.count(dim, trial), element.dim)
        for chunk in chunks(len(open_rows), work, budget=2**21):
            rows = open_rows[chunk]
            found, misfit, truncation[rows] = _on_mapped_cells(
                element, dofs[rows], pieces[rows], trial
            )
            values[rows] = degrees.at_degree(found, dim, degree)
            inexact[rows] = ~(misfit <= degrees.ROUND_OFF * size[rows])
    return values + has_offset * base, inexact, np.where(inexact, 0.0, truncation)


def round_off(element: Element, dofs: Floats, dim: int, has_offset: bool) -> Floats:
    """That of the values of `enclosed` on simplices of that dimension, `(pieces, block)`."""
    nodes, dofs = polynomials.count(dim, _degree_on(element, dim)), _blocked(element, dofs)
    if nodes == 1 and element.family == basix.ElementFamily.P and element.interpolation_is_identity:
        return np.zeros((1, dofs.shape[2]))
    base = _offset(element, dofs)
    lattice = basix.create_lattice(element.cell_type, 7, basix.LatticeType.equispaced, True)
    change = np.abs(np.moveaxis(dofs - base, 1, 0), order="C").max(axis=0)
    change *= np.abs(_tabulate(element, np.asarray(lattice))).sum(axis=1).max()
    added = has_offset * np.minimum(rounding.UNIT * (np.abs(base[:, 0]) + change), change)
    return rounding.lebesgue(dim, nodes) * ((element.dim + 2) * rounding.UNIT * change + added)


def _blocked(element: Element, dofs: Floats) -> Floats:
    """An enriched element is not blocked: each component of its basis acts as a scalar basis."""
    if (width := element.value_size) == 1:
        return dofs
    return (dofs[..., None] * np.eye(width)).reshape(len(dofs), element.dim * width, width)


def _offset(element: Element, dofs: Floats) -> Floats:
    nodal = element.family == basix.ElementFamily.P and element.interpolation_is_identity
    return dofs[:, :1] if nodal else np.zeros_like(dofs[:, :1])


def skew_truncation(element: Element, values: Floats, pieces: Pieces, shift: Floats) -> Floats:
    """What `enclosed` misses on simplices of cells that count as affine, but are only nearly so."""
    hull, dim = pieces.hull - pieces.hull[:, :1], pieces.x.shape[2]
    if hull.shape[1] == dim + 1 or pieces.bend.shape[1] or values.shape[1] == 1:
        return np.zeros(len(pieces))
    reference = np.asarray(basix.geometry(element.cell_type))
    skew = degrees.largest(hull - reference @ hull[:, 1 << np.arange(dim)])
    # Less than this is the round-off of the coordinates themselves.
    skewed = pieces.affine & (skew > 16 * EPS * degrees.largest(pieces.hull + shift[:dim]))
    if not skewed.any():
        return np.zeros(len(pieces))
    slope = steepness(_degree_on(element, dim), pieces) * degrees.bound(values - values[:, :1], dim)
    # The true map and the simplex's own are each within `skew` of the affine one, along each axis.
    return np.where(skewed, 2 * dim * skew * slope, 0.0)


def steepness(degree: int, pieces: Pieces) -> Floats:
    """Markov's bound on the slope of a polynomial that is at most one on a simplex."""
    gradients = np.linalg.norm(Geometry.of(pieces.x).inverse, axis=2)
    return 4 * degree**2 * gradients.sum(axis=1)


def _degree_on(element: Element, dim: int) -> int:
    """The degree on a simplex of dimension `dim` in an affine cell."""
    is_simplex = element.cell_type in polynomials.CELL_TYPES.values()
    return element.embedded_superdegree * (1 if is_simplex else dim)


def _tabulate(element: Element, points: Floats) -> Floats:
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
    table = np.asarray(element.tabulate(0, flat))[0]
    return table.reshape(*points.shape[:-1], -1)


def _on_mapped_cells(
    element: Element, dofs: Floats, pieces: Pieces, degree: int
) -> tuple[Floats, Floats, Floats]:
    """Interpolate in x on pieces of cells that are not affine, and measure what is missed.

    In reference coordinates, the function less its interpolant has at most that degree in each
    direction. So if it vanishes on a tensor grid with one more point a side, it vanishes.

    Returns:
        The values, the misfit to hold against round-off, and a bound on what is missed.
    """
    dim, cell_type = pieces.x.shape[1] - 1, element.cell_type
    hull, x = pieces.hull - pieces.x[:, :1], pieces.x - pieces.x[:, :1]
    reference = np.asarray(basix.geometry(cell_type))[pieces.corner]
    nodes = polynomials.nodes(dim, degree)
    values = _tabulate(element, _pull_back(cell_type, hull, nodes @ x, nodes @ reference)) @ dofs

    grid = np.array(list(product(polynomials.nodes(1, degree)[:, 1], repeat=hull.shape[2])))
    on_facet = np.ptp(reference, axis=1, keepdims=True) == 0
    grid = np.where(on_facet & (dim < hull.shape[2]), reference[:, :1], grid)
    along = corner_weights(cell_type, grid) @ hull @ np.linalg.pinv(x[:, 1:])
    basis = polynomials.lagrange(degree, np.dstack([1 - along.sum(axis=2), along]))
    missed = basis @ values - _tabulate(element, grid) @ dofs
    misfit = degrees.largest(missed / np.abs(basis).sum(axis=2, keepdims=True))
    # From values on the grid to Bernstein coefficients, one direction at a time.
    net: Floats = missed.reshape(len(missed), *[degree + 1] * hull.shape[2], -1)
    for axis in range(hull.shape[2]):
        net = polynomials.apply(bernstein_basis(1, degree)[1], net, axis + 1)
    return values, misfit, degrees.largest(net)


def _pull_back(cell_type: basix.CellType, hull: Floats, x: Floats, start: Floats) -> Floats:
    """The reference coordinates of `(pieces, points, dim)` in convex cells, by Newton's method."""
    points = start
    for _ in range(50):
        here = corner_weights(cell_type, points) @ hull
        # The map is linear in each coordinate, so a unit step gives its derivative exactly.
        steps = [corner_weights(cell_type, points + e) @ hull - here for e in np.eye(x.shape[2])]
        step = np.linalg.solve(np.stack(steps, axis=-1), (x - here)[..., None])[..., 0]
        points = np.clip(points + step, 0.0, 1.0)
        if np.abs(step).max() < 1e-8:
            break
    return points
