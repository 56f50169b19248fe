"""Reads Dirichlet conditions as prescribed values on facets, and pins."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from dolfinx_ddgoal.enclosure import degrees
from dolfinx_ddgoal.fem import limits
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, sum_by
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh import coefficients
from dolfinx_ddgoal.reader.mesh.ghosts import Ghosts
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.supports.dirichlet import AGREEMENT, constrained_dofs
from dolfinx_ddgoal.reader.supports.low_degree import Touched, find_supports


@dataclass(frozen=True)
class Pins:
    """Constrained dofs that are on no support, each on one rank.

    Attributes:
        cell: `(pins,)` a simplex of a user's cell that has the dof.
        x: `(pins, dim)` shifted coordinates.
        flat: the same in the straight simplices.
        component, value: `(pins,)`.
        spans_facet: `(pins,)` whether the pin is on a facet that is fixed at all its vertices.
    """

    cell: Ints
    x: Floats
    flat: Floats
    component: Ints
    value: Floats
    spans_facet: Bools


@dataclass(frozen=True)
class Supports:
    """`fixed` and `prescribed` as in `Cells`, the pins, and what is inexact about them."""

    fixed: Bools
    prescribed: Floats
    pins: Pins
    caveats: tuple[str, ...]


_UNSURE = (
    "The conditions fix every dof of the facet near {}, but may do so only through its "
    "neighbours, so it is not clear whether it is a support. Give each face a condition of its "
    "own; or give all the facets of the support one tag, in the MeshTags of a `ds` in your forms; "
    "or use a trial space of degree 2 (3 on tetrahedra), whose facets have dofs of their own."
)
_SOLID = (
    "The conditions fix whole cells, such as the one near {}, and only their facets were kept "
    "fixed. Remove a rigid region from the mesh and fix its surface. If no region is meant, raise "
    "the degree of the trial space."
)
_CUT_BACK = (
    "A condition ends inside the facet near {}, so the support was cut back to whole facets. Put "
    "a vertex where it ends, or find its dofs with `locate_dofs_topological`."
)
_CLASH = (
    "Conditions that meet at the facet near {} prescribe different values. A jump has no finite "
    "energy, so the later condition's value was ramped across that facet, and the interval depends "
    "on the mesh. Make the values agree, leave a gap, or give the ramp as one Function."
)
_INTERPOLATED = (
    "The Dirichlet data are not polynomials of degree {} or less on the triangles that the faces "
    "of the hexahedra are split into, so they were interpolated. Use tetrahedra, or simpler data."
)


def read_supports(
    simplices: Simplices, space: fem.FunctionSpace, bcs: Any, loaded: Bools, groups: list[Ints]
) -> Supports:
    """Read the conditions, with two hints of what the user means by them. Collective.

    Args:
        simplices: the mesh.
        space: the trial space.
        bcs: the user's conditions.
        loaded: `(cells, dim + 1, components)`, true where the load has a traction.
        groups: the user's facet tags, from `regions.facet_groups`.
    """
    num_components = loaded.shape[2]
    comm, element = simplices.comm, space.ufl_element().basix_element
    ghosts = Ghosts(comm, space.dofmap.index_map)
    by_condition, kept, values = constrained_dofs(simplices, space, bcs, ghosts, num_components)
    constrained = by_condition.any(axis=1)

    # Only the cells with a constrained dof matter, and in them the facets with one.
    dofmap = space.dofmap.list[: len(simplices) // simplices.per_parent]
    cells = np.flatnonzero(constrained.any(axis=1)[dofmap].any(axis=1))
    closure = np.array(element.entity_closure_dofs[simplices.dim - 1])
    cell, facet = np.nonzero(constrained.any(axis=1)[dofmap[cells][:, closure]].any(axis=2))
    parent = cells[cell]
    dofs = dofmap[parent[:, None], closure[facet]]
    simplex, side = _a_side_of(simplices, parent, facet)
    covered, by_one = constrained[dofs].all(axis=1), by_condition[dofs].all(axis=1)
    is_inner = simplices.facets.inner[simplex, side]
    supported, unsure = covered.copy(), np.zeros_like(covered)
    whole = constrained[dofmap[cells]].all(axis=1)
    if not element.entity_dofs[simplices.dim - 1][0]:
        rows = np.flatnonzero(~is_inner | covered.any(axis=1))
        corners = np.array(basix.topology(simplices.cell_type)[-2])[facet[rows]]
        tags, tag_sizes = _tags_of(simplices, groups, simplex[rows], side[rows])
        touched = Touched(
            dofs=ghosts.numbers[dofs[rows]],
            x=simplices.pieces.hull[simplex[rows, None], corners],
            normal=simplices.geometry[simplex[rows]].normals[np.arange(len(rows)), side[rows]],
            inner=is_inner[rows],
            tags=tags,
            tag_sizes=tag_sizes,
            loaded=(loaded | simplices.facets.across(loaded))[simplex[rows], side[rows]],
            covered=covered[rows],
            by_condition=by_one[rows],
        )
        supported[rows], unsure[rows] = find_supports(comm, touched)
        whole = by_condition[dofmap[cells]].all(axis=1).any(axis=1)

    by_facet = np.zeros((len(dofmap), len(closure), num_components), dtype=bool)
    by_facet[parent, facet] = supported
    inner = np.zeros(by_facet.shape[:2], dtype=bool)
    inner[parent, facet] = is_inner
    inside = (by_facet[cells] & inner[cells, :, None]).sum(axis=1)
    # Where an inner support meets an outer one, a cell is fixed but for one facet, yet no solid.
    junction = (inside == 1) & ((~by_facet[cells]).sum(axis=1) == 1)
    solid = whole & (inside > 0) & ~junction

    def marked(where: Ints, chosen: Bools) -> Bools:
        """The dofs `where[i]` in the components `chosen[i]`, of any rank."""
        marks = np.zeros(constrained.shape, dtype=bool)
        row, component = np.nonzero(chosen)
        marks[where[row], component[:, None]] = True
        return ghosts.combined(marks, np.logical_or)

    on_support = marked(dofs, supported)
    left = constrained & ~on_support & ~marked(dofmap[cells], solid)
    cut = left[dofs].any(axis=1) & on_support[dofs].any(axis=1)
    at_vertices = np.isin(closure[0], np.concatenate(element.entity_dofs[0]))
    spanned = marked(dofs, constrained[dofs[:, at_vertices]].all(axis=1) & ~covered)
    pins = _pins(simplices, space, cells, left & ~marked(dofs, cut), values, spanned)

    clash = supported & by_one.any(axis=1) & ~kept[dofs].all(axis=1).any(axis=1)

    fixed = simplices.on_sides(by_facet)
    prescribed, exact = _prescribed(simplices, space, fixed, values)
    caveats = [] if exact else [_INTERPOLATED.format(limits.MAX_DEGREE[simplices.dim])]
    for sentence, where in (
        (_UNSURE, simplex[unsure.any(axis=1)]),
        (_SOLID, cells[solid.any(axis=1)] * simplices.per_parent),
        (_CUT_BACK, simplex[cut.any(axis=1)]),
        (_CLASH, simplex[clash.any(axis=1)]),
    ):
        centres = simplices.pieces.x[where].mean(axis=1) + simplices.shift[: simplices.dim]
        if place := messages.first_point(comm, centres):
            caveats.append(sentence.format(place))
    return Supports(fixed, prescribed, pins, tuple(caveats))


def _tags_of(simplices: Simplices, groups: list[Ints], simplex: Ints, side: Ints) -> Ints:
    """The tags of some sides, and how many facets have each: `(2, sides, sets of tags)`."""
    found = np.zeros((2, len(side), len(groups)), dtype=np.int64)
    # Each side is this many quarters of a facet: a hexahedron's is two triangles.
    quarters = (2 - simplices.facets.inner) * (1 if simplices.per_parent == 6 else 2)
    for k, group in enumerate(groups):
        count = 1 + simplices.comm.allreduce(int(group.max(initial=0)), MPI.MAX)
        sizes = total(simplices.comm, sum_by(group[group > 0], 1.0 * quarters[group > 0], count))
        found[:, :, k] = group[simplex, side], sizes[group[simplex, side]] // 4
    return found


def _a_side_of(simplices: Simplices, parent: Ints, facet: Ints) -> tuple[Ints, Ints]:
    """A simplex and its side in each given facet of the user's cells."""
    count, corners = simplices.per_parent, simplices.dim + 1
    sides = simplices.parent_facet.reshape(-1, count * corners)[parent]
    within, side = np.divmod((sides == facet[:, None]).argmax(axis=1), corners)
    return parent * count + within, side


def _pins(
    simplices: Simplices,
    space: fem.FunctionSpace,
    cells: Ints,
    pinned: Bools,
    values: Floats,
    spanned: Bools,
) -> Pins:
    dofs, first = np.unique(space.dofmap.list[cells], return_index=True)
    owned = dofs < space.dofmap.index_map.size_local
    row, component = np.nonzero(pinned[dofs] & owned[:, None])
    cell, local = np.divmod(first[row], space.dofmap.list.shape[1])
    simplex = cells[cell] * simplices.per_parent
    flat, x = simplices.places(cells[cell], space.element.interpolation_points[local][:, None])
    own = dofs[row], component
    return Pins(simplex, x[:, 0], flat[:, 0], component, values[own], spanned[own])


def _prescribed(
    simplices: Simplices, space: fem.FunctionSpace, fixed: Bools, values: Floats
) -> tuple[Floats, bool]:
    """The values on the supports, and whether they are exactly those that the conditions hold."""
    comm, dim, element = simplices.comm, simplices.dim, space.ufl_element().basix_element
    cell, side = np.nonzero(fixed.any(axis=2))
    closure = np.array(element.entity_closure_dofs[dim - 1])[simplices.parent_facet[cell, side]]
    rows = np.arange(len(cell))[:, None]
    own = values[space.dofmap.list[simplices.parent[cell][:, None], closure]]
    own *= fixed[cell, side][:, None]
    # The dofs off the facet do not matter there. Made equal to one on it, they add no round-off.
    dofs = np.repeat(own[:, :1], element.dim, axis=1)
    dofs[rows, closure] = own
    on_facets, inexact, _ = coefficients.enclosed(element, dofs, simplices.pieces[cell].facet(side))
    # A large offset may hide its own round-off, but no more of the data's variation.
    # Of that variation, only what rounding the coordinates changes is in the round-off estimate.
    x = simplices.pieces.x[cell]
    reach = degrees.largest(x + simplices.shift[:dim]) / degrees.largest(x - x[:, :1])
    share = np.minimum(AGREEMENT * reach, degrees.ROUND_OFF)
    slack = share * degrees.largest(on_facets - on_facets[:, :1])
    size = (slack + 4 * AGREEMENT * degrees.largest(on_facets)) / degrees.ROUND_OFF
    degree = comm.allreduce(degrees.lowest_degree(on_facets, dim - 1, size), MPI.MAX)
    exact = degree <= limits.MAX_DEGREE[dim] and not comm.allreduce(bool(inexact.any()), MPI.LOR)
    on_facets = degrees.at_degree(on_facets, dim - 1, min(degree, limits.MAX_DEGREE[dim]))
    prescribed = np.zeros((*fixed.shape[:2], *on_facets.shape[1:]))
    prescribed[cell, side] = on_facets
    return prescribed, exact
