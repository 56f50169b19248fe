"""Random sets of facets, held at a low degree and in a space whose facets have their own dofs.

Every rank draws from a serial copy of the mesh, and knows a facet by its midpoint.
"""

from collections import Counter

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from reading_tools import DIM, box, comm

from dolfinx_ddgoal.reader.mesh import measures
from dolfinx_ddgoal.reader.mesh.simplices import read_mesh
from dolfinx_ddgoal.reader.supports.facets import read_supports

pytestmark = pytest.mark.mpi
DRAWS = 24 if comm.size == 1 else 3


class Box:
    """A mesh and its spaces. Sets of facets are masks in the order of the sorted midpoints."""

    def __init__(self, msh):
        self.msh, self.dim = msh, msh.topology.dim
        msh.topology.create_connectivity(self.dim - 1, self.dim)
        msh.topology.create_connectivity(self.dim, self.dim - 1)
        self.simplices = read_mesh(msh)
        self.spaces = {k: fem.functionspace(msh, ("Lagrange", k)) for k in (1, 2, 3)}
        index_map = msh.topology.index_map(self.dim - 1)
        self.local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        names = np.rint(1440 * mesh.compute_midpoints(msh, self.dim - 1, self.local)) @ (
            1e8,
            1e4,
            1,
        )
        self.names = np.unique(np.concatenate(msh.comm.allgather(names)))
        self.number = np.searchsorted(self.names, names)

    def read(self, degree, conditions, tags):
        """The supports, and the caveats."""
        V, fdim, simplices = self.spaces[degree], self.dim - 1, self.simplices
        dofs = [
            fem.locate_dofs_topological(V, fdim, self.local[c[self.number]]) for c in conditions
        ]
        marked = self.local[tags[self.number] > 0]
        marks = mesh.meshtags(self.msh, fdim, marked, tags[self.number[marked]].astype(np.int32))
        form = ufl.TestFunction(V) * ufl.ds(subdomain_data=marks)
        groups = measures.facet_groups(simplices, form.integrals())
        loaded = np.zeros((*simplices.vertices.shape, 1), dtype=bool)
        found = read_supports(
            simplices, V, [fem.dirichletbc(0.0, d, V) for d in dofs], loaded, groups
        )
        cell, side = np.nonzero(found.fixed[..., 0])
        of_cells = self.msh.topology.connectivity(self.dim, fdim)
        sides = zip(simplices.parent[cell], simplices.parent_facet[cell, side], strict=True)
        fixed = np.zeros(len(self.names), dtype=bool)
        fixed[self.number[[of_cells.links(c)[f] for c, f in sides]]] = True
        return np.any(self.msh.comm.allgather(fixed), axis=0), found.caveats


class Table:
    """Each facet's dofs, midpoint and plane, from a serial box."""

    def __init__(self, serial, degree):
        msh, fdim, V = serial.msh, serial.dim - 1, serial.spaces[degree]
        order = np.argsort(serial.number).astype(np.int32)
        self.dofs = np.zeros((len(order), V.dofmap.index_map.size_local), dtype=bool)
        for row, facet in zip(self.dofs, order, strict=True):
            row[fem.locate_dofs_topological(V, fdim, np.array([facet]))] = True
        self.outer = np.isin(order, mesh.exterior_facet_indices(msh.topology))
        x = msh.geometry.x[mesh.entities_to_geometry(msh, fdim, order)][..., : serial.dim]
        self.middle = x.mean(axis=1)
        normal = np.linalg.svd(x - self.middle[:, None])[2][:, -1]
        heights = (
            np.einsum("fi,gvi->fgv", normal, x) - np.sum(normal * self.middle, 1)[:, None, None]
        )
        self.coplanar = np.abs(heights).max(axis=2) < 1e-9

    def held(self, facets):
        return self.dofs[facets].any(axis=0)

    def within(self, facets):
        """The facets that have no dof beyond those of some facets."""
        return ~self.dofs[:, ~self.held(facets)].any(axis=1)

    def draw(self, rng):
        """Planes, parts of planes or the boundary, now and then with a facet more or less."""
        chosen = np.zeros(len(self.outer), dtype=bool)
        for _ in range(rng.integers(1, 4)):
            seed = rng.choice(np.flatnonzero(self.outer == (rng.random() < 0.7)))
            part = self.outer if self.outer[seed] and rng.random() < 0.15 else self.coplanar[seed]
            if rng.random() < 0.5:
                reach = np.abs(self.middle - self.middle[seed]).max(axis=1)
                part = part & (reach <= rng.uniform(0, 0.7))
            chosen |= part
        if rng.random() < 0.5:
            chosen[rng.choice(np.flatnonzero(self.within(chosen)))] ^= True
        return chosen

    def why_unseen(self, facet, conditions, tags, fixed):
        """The documented reason why a facet was misread, proved from the dofs, or `None`."""
        for own in conditions:
            candidates = self.within(own)
            twin = candidates & fixed
            # The condition would be the very same object if it were made of the facets read.
            if not candidates[facet] or np.any(self.held(twin) != self.held(own)):
                continue
            whole = np.isin(tags, tags[~candidates], invert=True) & (tags > 0)
            faces = self.outer & ~np.any(self.coplanar & ~twin, axis=1)
            if fixed[facet]:
                rest = twin & (np.arange(len(twin)) != facet)
                if whole[facet]:
                    return "a tag says otherwise"
                if self.outer[facet] and twin[self.outer].all():
                    return "a gap in a whole boundary"
                if np.any(rest & self.coplanar[facet] & self.dofs[:, self.dofs[facet]].any(axis=1)):
                    return "a gap in a face"
                # The face is needed: only facets that were meant and not read hold its dof too.
                if faces[facet] and not self.within(twin & ~self.coplanar[facet])[facet]:
                    return "a diagonal in place of a whole face"
            elif own[facet] and not whole[facet] and self.within(twin & (faces | whole))[facet]:
                return "an extra facet on the dofs of whole faces or tags"
        return None


def search(cell, n, degree, draws):
    """Count the outcomes of random models, none of which may be misread without a reason."""
    create = mesh.create_unit_square if DIM[cell] == 2 else mesh.create_unit_cube
    serial = Box(create(MPI.COMM_SELF, *n, mesh.CellType[cell]))
    spread = serial if comm.size == 1 else Box(box(cell, n, ghosts=degree == 2))
    table, rng, outcomes = Table(serial, degree), np.random.default_rng(sum(n)), Counter()
    for draw in range(draws):
        conditions = [table.draw(rng) for _ in range(rng.integers(1, 4))]
        tags, style = np.zeros(len(table.outer), dtype=int), draw % 3
        for k, own in enumerate(conditions if style else []):
            own &= tags == 0
            tags[own if style == 1 else table.draw(rng)] = k + 1
        if style == 1:
            assert all(len(set(tags[own])) <= 1 for own in conditions)

        meant, _ = spread.read(3, conditions, tags)
        assert np.array_equal(meant, np.any(conditions, axis=0))
        fixed, caveats = spread.read(degree, conditions, tags)
        if spread is not serial:
            alone, said = serial.read(degree, conditions, tags)
            assert np.array_equal(fixed, alone)
            assert caveats == said
        if caveats or np.array_equal(fixed, meant):
            outcomes["caveated" if caveats else "right"] += 1
            continue
        assert style != 1, f"draw {draw}: a tag for each condition leaves nothing to guess"
        reasons = {
            table.why_unseen(f, conditions, tags, fixed) for f in np.flatnonzero(fixed != meant)
        }
        assert None not in reasons, f"draw {draw}: {table.middle[fixed != meant]}"
        outcomes[min(reasons)] += 1
    return outcomes


MESHES = [
    ("triangle", (5, 4), 1),
    ("triangle", (4, 1), 1),
    ("quadrilateral", (4, 3), 1),
    ("tetrahedron", (3, 3, 2), 1),
    ("tetrahedron", (2, 2, 2), 2),
    ("hexahedron", (3, 3, 2), 1),
]


@pytest.mark.parametrize(("cell", "n", "degree"), MESHES)
def test_random_supports_are_right_or_caveated_or_cannot_be_seen(cell, n, degree):
    assert search(cell, n, degree, DRAWS)["right"] > 0
