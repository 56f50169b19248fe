"""Reads Dirichlet conditions as prescribed values on facets, and pins."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.core import limits
from dolfinx_ddgoal.core.arrays import Bools, Floats, Ints, sum_by
from dolfinx_ddgoal.core.parallel import together, total
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.model import degrees, functions, messages
from dolfinx_ddgoal.model.ghosts import Ghosts
from dolfinx_ddgoal.model.held import Touched, find_supports
from dolfinx_ddgoal.model.material import OUT_OF_PLANE
from dolfinx_ddgoal.model.simplices import Simplices, corner_weights

# Two conditions agree on a dof if they do so to this share of the largest prescribed value.
AGREEMENT = 1e-11


@dataclass(frozen=True)
class Pins:
    """Held dofs that are on no support, each on one rank.

    Attributes:
        cell: `(pins,)` a simplex of a user's cell that has the dof.
        x: `(pins, dim)` shifted coordinates.
        component, value: `(pins,)`.
    """

    cell: Ints
    x: Floats
    component: Ints
    value: Floats


@dataclass(frozen=True)
class Supports:
    """`fixed` and `prescribed` as in `Cells`, the pins, and what is inexact about them."""

    fixed: Bools
    prescribed: Floats
    pins: Pins
    caveats: tuple[str, ...]


_UNSURE = (
    "The conditions hold every dof of the facet near {}, but may do so only through its "
    "neighbours, so it is not clear whether it is a support. Use a trial space of degree 2 (3 on "
    "tetrahedra), whose facets have dofs of their own, or a finer mesh."
)
_SOLID = (
    "The conditions hold whole cells, such as the one near {}, and only their facets were kept "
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
    by_condition, kept, values = _held_dofs(space, bcs, ghosts, num_components)
    held = by_condition.any(axis=1)

    # Only the cells with a held dof matter, and in them the facets with one.
    dofmap = space.dofmap.list[: len(simplices) // simplices.per_parent]
    cells = np.flatnonzero(held.any(axis=1)[dofmap].any(axis=1))
    closure = np.array(element.entity_closure_dofs[simplices.dim - 1])
    cell, facet = np.nonzero(held.any(axis=1)[dofmap[cells][:, closure]].any(axis=2))
    parent = cells[cell]
    dofs = dofmap[parent[:, None], closure[facet]]
    simplex, side = _a_side_of(simplices, parent, facet)
    normal = simplices.geometry[simplex].normals[np.arange(len(side)), side]
    by_facet = np.zeros((len(dofmap), len(closure), num_components), dtype=bool)
    by_facet[parent, facet] = held[dofs].all(axis=1)
    touched = Touched(
        ghosts.numbers[dofs],
        normal / np.linalg.norm(normal, axis=1, keepdims=True),
        simplices.facets.inner[simplex, side],
        (loaded | simplices.facets.across(loaded))[simplex, side],
        _in_held_group(comm, groups, simplices.on_sides(by_facet))[simplex, side],
        held[dofs],
        by_condition[dofs].all(axis=1),
    )
    has_own_dofs = bool(element.entity_dofs[simplices.dim - 1][0])
    supported, unsure = find_supports(comm, touched, has_own_dofs)

    by_facet[parent, facet] = supported
    inner = np.zeros(by_facet.shape[:2], dtype=bool)
    inner[parent, facet] = touched.inner
    inside = (by_facet[cells] & inner[cells, :, None]).sum(axis=1)
    # Where an inner support meets an outer one, a cell is held but for one facet, and is no solid.
    junction = (inside == 1) & ((~by_facet[cells]).sum(axis=1) == 1)
    solid = held[dofmap[cells]].all(axis=1) & (inside > 0) & ~junction

    def marked(where: Ints, chosen: Bools) -> Bools:
        """The dofs `where[i]` in the components `chosen[i]`, of any rank."""
        marks = np.zeros(held.shape, dtype=bool)
        row, component = np.nonzero(chosen)
        marks[where[row], component[:, None]] = True
        return ghosts.combined(marks, np.logical_or)

    on_support = marked(dofs, supported)
    left = held & ~on_support & ~marked(dofmap[cells], solid)
    cut = left[dofs].any(axis=1) & on_support[dofs].any(axis=1)
    pins = _pins(simplices, space, cells, left & ~marked(dofs, cut), values)

    clash = supported & touched.by_condition.any(axis=1) & ~kept[dofs].all(axis=1).any(axis=1)

    fixed = simplices.on_sides(by_facet)
    prescribed, exact = _prescribed(simplices, space, fixed, values)
    caveats = [] if exact else [_INTERPOLATED.format(limits.MAX_DEGREE[simplices.dim])]
    for sentence, where in (
        (_UNSURE, simplex[unsure.any(axis=1)]),
        (_SOLID, cells[solid.any(axis=1)] * simplices.per_parent),
        (_CUT_BACK, simplex[cut.any(axis=1)]),
        (_CLASH, simplex[clash.any(axis=1)]),
    ):
        places = messages.agreed(comm, map(simplices.near, where[:1]))
        caveats += [sentence.format(place) for place in places[:1]]
    return Supports(fixed, prescribed, pins, tuple(caveats))


def _held_dofs(
    space: fem.FunctionSpace, bcs: Any, ghosts: Ghosts, num_components: int
) -> tuple[Bools, Bools, Floats]:
    """What each condition holds, where no later one changes its value, and the final values.

    The first two are `(dofs, conditions, components)`, and the last is `(dofs, components)`.
    """
    bcs = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]
    block = space.dofmap.index_map_bs
    held = np.zeros((len(bcs), ghosts.size * block), dtype=bool)
    values = np.zeros(ghosts.size * block)
    with together(space.mesh.comm):
        for marks, bc in zip(held, bcs, strict=True):
            if not isinstance(bc, fem.DirichletBC):
                raise InputError(
                    f"`bcs` holds a {type(bc).__name__}. Pass a list of dolfinx DirichletBC."
                )
            if not compat.is_condition_on(space, bc):
                raise InputError(
                    "A Dirichlet condition is not on the trial space of `a` or on a component of "
                    "it, so dolfinx would ignore it. Pass V or V.sub(i) to `fem.dirichletbc`."
                )
            if not compat.is_double(bc):
                raise UnsupportedError(
                    "A Dirichlet condition is complex or in single precision. Use np.float64."
                )
            dofs = bc.dof_indices()[0]
            if np.any((dofs < 0) | (dofs >= len(values))):
                raise InputError(
                    "A Dirichlet condition holds dofs that its space does not have. Locate them "
                    "in the space that is passed to `fem.dirichletbc`."
                )
            marks[dofs] = True
            bc.set(values)
        if not np.isfinite(values).all():
            raise InputError("A Dirichlet value is NaN or infinite. Check the conditions' data.")
        if values.reshape(-1, block)[:, num_components:].any():
            raise UnsupportedError(OUT_OF_PLANE.format("a condition moves"))
    slack = AGREEMENT * space.mesh.comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)
    kept, own = held.copy(), np.zeros_like(values)
    for marks, bc in zip(kept, bcs, strict=True):
        bc.set(own)
        marks[marks] = np.abs(own[marks] - values[marks]) <= slack

    def by_dof(array: np.ndarray) -> np.ndarray:
        """As in dolfinx, the rank that owns a dof says what it holds."""
        array = array.reshape(len(array), ghosts.size, block).transpose(1, 0, 2)
        return ghosts.from_owners(array[:, :, :num_components])

    return by_dof(held), by_dof(kept), by_dof(values[None])[:, 0]


def _in_held_group(comm: MPI.Comm, groups: list[Ints], covered: Bools) -> Bools:
    """The components of the sides whose tag has only sides that are `covered` in it."""
    found = np.zeros_like(covered)
    for group in groups:
        tagged, count = group > 0, 1 + comm.allreduce(int(group.max(initial=0)), MPI.MAX)
        missing = total(comm, sum_by(group[tagged], 1.0 * ~covered[tagged], count))
        found[tagged] |= missing[group[tagged]] == 0
    return found


def _a_side_of(simplices: Simplices, parent: Ints, facet: Ints) -> tuple[Ints, Ints]:
    """A simplex and its side in each given facet of the user's cells."""
    count, corners = simplices.per_parent, simplices.dim + 1
    sides = simplices.parent_facet.reshape(-1, count * corners)[parent]
    within, side = np.divmod((sides == facet[:, None]).argmax(axis=1), corners)
    return parent * count + within, side


def _pins(
    simplices: Simplices, space: fem.FunctionSpace, cells: Ints, pinned: Bools, values: Floats
) -> Pins:
    dofs, first = np.unique(space.dofmap.list[cells], return_index=True)
    owned = dofs < space.dofmap.index_map.size_local
    row, component = np.nonzero(pinned[dofs] & owned[:, None])
    cell, local = np.divmod(first[row], space.dofmap.list.shape[1])
    simplex = cells[cell] * simplices.per_parent
    weights = corner_weights(simplices.cell_type, space.element.interpolation_points[local])
    x = np.einsum("pc,pci->pi", weights, simplices.pieces.hull[simplex])
    return Pins(simplex, x, component, values[dofs[row], component])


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
    on_facets, inexact = functions.on_pieces(element, dofs, simplices.pieces[cell].facet(side))
    degree = comm.allreduce(degrees.lowest_degree(on_facets, dim - 1), MPI.MAX)
    exact = degree <= limits.MAX_DEGREE[dim] and not comm.allreduce(bool(inexact.any()), MPI.LOR)
    on_facets = degrees.at_degree(on_facets, dim - 1, min(degree, limits.MAX_DEGREE[dim]))
    prescribed = np.zeros((*fixed.shape[:2], *on_facets.shape[1:]))
    prescribed[cell, side] = on_facets
    return prescribed, exact
