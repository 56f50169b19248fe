"""The resultants of the loads, and of each support's forces in the admissible stress.

That stress is in equilibrium, so they balance. How the supports share the load is only computed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, Load
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, chunks
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.presentation import inventory
from dolfinx_ddgoal.reader.description import extent
from dolfinx_ddgoal.reader.supports.sliding import named_sides
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.stress_space.cell_problems import StrictStress

_MOST_SUPPORTS = 12


@dataclass(frozen=True)
class Balance:
    """Each array is `(loads, rigid modes)`: a load's force, then its moment about the origin.

    Attributes:
        reactions: what each support exerts on the body, after its description. There are none if
            the stress is not strictly admissible.
        gross: the size that `loads` and `reactions` would have if nothing in them cancelled.
    """

    loads: Floats
    reactions: list[tuple[str, Floats]] | None
    gross: Floats

    @classmethod
    def of(cls, stress: AdmissibleStress, shift: Floats) -> "Balance":
        """`shift` takes the cells to the user's coordinates. Collective."""
        mesh, shift = stress.mesh, shift[: stress.mesh.cells.dim]
        work = _Work(mesh, shift)
        loads, reactions = work.of_loads(mesh.cells.loads), None
        if isinstance(stress.recovered, StrictStress):
            reactions = _reactions(stress, work, shift)
        return cls(loads, reactions, total(mesh.comm, work.gross))


class _Work:
    """The work of forces on the rigid motions, for the columns that are loads."""

    def __init__(self, mesh: GluedMesh, shift: Floats) -> None:
        self._mesh, self._shift, self._columns = mesh, shift, mesh.cells.columns.loads
        self.gross = np.zeros((len(self._columns), mesh.cells.physics.num_rigid_modes))

    def of_sources(self, sources: Floats, rows: Ints | slice) -> Floats:
        """From sources of all columns on some cells to `(rows, loads, modes)`."""
        cells = self._mesh.cells
        x = cells.places(rows, polynomials.nodes(cells.dim, cells.order)) + self._shift
        forces = sources[:, self._columns] @ self._mesh.moments.work(cells.order)
        modes = cells.physics.rigid_modes(x)
        self.gross += np.einsum("ckan,cnam->km", np.abs(forces), np.abs(modes))
        return np.einsum("ckan,cnam->ckm", forces, modes)

    def of_loads(self, loads: tuple[Load, ...], in_body: bool = False) -> Floats:
        """That of whole loads, or of their body forces, over all ranks. Collective."""
        mesh, found = self._mesh, np.zeros_like(self.gross)
        for part in chunks(len(mesh.cells), 3 * len(loads) * mesh.moments.size):
            sources = mesh.moments.of_loads(mesh.geometry[part], loads, part)
            if in_body:
                mesh.moments.on_facets(sources)[:] = 0.0
            found += self.of_sources(sources, part).sum(axis=0)
        return total(mesh.comm, found)


def _reactions(stress: AdmissibleStress, work: _Work, shift: Floats) -> list[tuple[str, Floats]]:
    mesh, cells, moments = stress.mesh, stress.mesh.cells, stress.mesh.moments
    kinds = _kinds(mesh)
    has = np.zeros((*cells.vertices.shape, len(kinds)), dtype=bool)
    for k, (_, sides) in enumerate(kinds):
        has[..., k] = sides
    cell, facet = np.nonzero(has.any(axis=2))
    on_sides = np.zeros((len(cell), *work.gross.shape))
    # `chosen` takes the cells at the axis apart from the others.
    is_near = np.isin(cell, getattr(mesh.integrals, "at_axis", ()))
    for own in filter(len, map(np.flatnonzero, (is_near, ~is_near))):
        rows, place = np.unique(cell[own], return_inverse=True)
        sources = stress.chosen(rows)
        moments.on_facets(sources)[:] *= cells.fixed[rows][:, :, None, :, None]
        for forces in stress.fields.support_forces:
            sources += moments.of_loads(mesh.geometry[rows], forces.loads, rows)
        apart, side = np.zeros_like(sources[place]), (np.arange(len(own)), facet[own])
        moments.on_facets(apart)[side] = moments.on_facets(sources)[place, facet[own]]
        on_sides[own] = work.of_sources(apart, cell[own])

    parts = mesh.comm.gather((has[cell, facet], cells.on_facets(cell, facet) + shift, on_sides))
    found = None
    if parts is not None:
        names = [name for name, _ in kinds]
        found = _by_support(cells, names, *map(np.concatenate, zip(*parts, strict=True)))
    reactions = mesh.comm.bcast(found)
    springs = stress.fields.springs
    if springs is not None and any(own.facet is None for own in mesh.integrals.moduli.springs):
        name = "mass term" if cells.physics.is_scalar else "foundation"
        reactions.append((name, work.of_loads(springs.loads, in_body=True)))
    return reactions


def _kinds(mesh: GluedMesh) -> list[tuple[str, Bools]]:
    """Each kind of support with its sides. A side may have several. Collective."""
    cells = mesh.cells
    kinds = [(name, sides) for name, _, sides in inventory.supports(mesh.comm, cells)]
    kinds += named_sides(cells)
    for term in mesh.integrals.moduli.springs:
        if term.facet is not None:
            sides = np.zeros(cells.vertices.shape, dtype=bool)
            sides[term.cell, term.facet] = True
            kinds.append(("Robin term" if cells.physics.is_scalar else "springs", sides))
    return kinds


def _by_support(
    cells: Cells, names: list[str], has: Bools, x: Floats, works: Floats
) -> list[tuple[str, Floats]]:
    """Sum over sides of the same kinds that touch, given all ranks' sides and their nodes."""
    if not len(x):
        return []
    kind = np.unique(has, axis=0, return_inverse=True)[1].ravel()
    # Nested subdomains number their vertices apart, so places must tell which sides touch.
    corners = x[:, : cells.dim].reshape(-1, cells.dim)
    corners = np.rint((corners - corners[0]) / np.ptp(corners, axis=0).max() * 2**30)
    keys = np.column_stack([np.repeat(kind, cells.dim), corners])
    vertex = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    first, size = np.repeat(vertex[:: cells.dim], cells.dim), vertex.max() + 1
    graph = coo_array((np.ones(len(vertex)), (first, vertex)), shape=(size, size))
    patch = connected_components(graph, directed=False)[1][vertex[:: cells.dim]]
    few = (own for own in (patch, kind) if own.max() < _MOST_SUPPORTS)
    group, found = next(few, 0 * kind), []
    for own in (group == number for number in range(group.max() + 1)):
        what = "; ".join(np.array(names)[has[own].any(axis=0)][:3])
        what += "; and others" * bool(has[own].any(axis=0).sum() > 3)
        where = extent(x[own].min(axis=(0, 1)), x[own].max(axis=(0, 1)))
        found.append((f"{what} ({where})", works[own].sum(axis=0)))
    return found
