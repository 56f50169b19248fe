"""The star problems as UFL forms: the plain statement of what `stars/` solves fast.

τ = σ̂ − σ_N starts as the solution of the cell problems, which balances all but each cell's net
force and moment. Each star then adds the stress δ that solves

    minimise ∫ (τ + δ) : H⁻¹(τ + δ)   with   −div δ = f,   and   [δn] = 0 off its supports,

among symmetric stresses that are polynomial on each part of its split cells and zero outside. In
the first pass f is the star's share of those net forces and moments, and in later sweeps zero.
The tractions δn are the result: the cell problems turn them into σ̂, as for the tuned stars.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, chunks
from dolfinx_ddgoal.kernels.caches import jit_options
from dolfinx_ddgoal.mesh.refinement import build_mesh
from dolfinx_ddgoal.mesh.topology import match_sides
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.recovery.stars.sweeps import Stars
from dolfinx_ddgoal.recovery.stress_space import split
from dolfinx_ddgoal.recovery.stress_space.cell_problems import CellProblems, StrictStress
from dolfinx_ddgoal.recovery.stress_space.sources import Moments
from dolfinx_ddgoal.solvers.local.factors import ConstrainedSolver

# The sweeps end when one lowers no column's error by this share.
_WORTHWHILE_GAIN, _MAX_SWEEPS = 0.01, 50
# A star that floats has rigid multipliers. This share of the diagonal makes its matrix definite,
# and solving again for the residual removes what that does to the stress.
_SHIFT, _SOLVES = 1e-13, 3
# Stars are solved in batches of about this many matrix entries, which bounds the memory.
_BATCH_ENTRIES = 2**22


def star_forms(
    W: ufl.MixedFunctionSpace, compliance: fem.Function, physics: Physics, ds: ufl.Measure
) -> list[ufl.Form]:
    """The energy, and the work of δ on the multipliers v in the parts and μ on their facets.

    `ds` runs over all sides of every part, so that it sums the tractions on a facet to their jump.
    """
    delta, (test, v, mu) = ufl.TrialFunctions(W)[0], ufl.TestFunctions(W)
    msh = compliance.function_space.mesh
    dx, n = ufl.dx(msh), ufl.FacetNormal(msh)
    tensor = ufl.dot(delta, ufl.as_tensor(physics.strain_basis.tolist()))
    return [
        ufl.inner(compliance * delta, test) * dx,
        -ufl.inner(ufl.div(tensor), v) * dx,
        ufl.inner(tensor * n, mu) * ds,
    ]


@dataclass(frozen=True)
class StarBatch:
    """Stars side by side, each with its vertex at the origin. There is no communication.

    A stress is `(cells, dim + 1 parts, nodes, strains, columns)`.

    Attributes:
        vertices, x, fixed: as in `Cells`. No two stars share a vertex number.
        compliance: H⁻¹ on each cell.
    """

    physics: Physics
    degree: int
    vertices: Ints
    x: Floats
    compliance: Floats
    fixed: Bools

    def solve(self, tau: Floats, shares: Floats, prefix: str) -> Floats:
        """δ, given each cell's share `(cells, columns, rigid modes)` of its force and moment."""
        energy, balance, is_supported = self._assemble()
        forces = np.zeros((balance.shape[0], tau.shape[-1]))
        body = self._body_forces(shares).reshape(-1, tau.shape[-1])
        forces[: len(body)] = body
        # δ is discontinuous, so it is eliminated part by part, which leaves the multipliers.
        blocks = sp.bsr_array(energy, blocksize=(tau[0, 0, ..., 0].size,) * 2)
        blocks.data = np.linalg.inv(blocks.data)
        stress_of = sp.csr_array(blocks) @ balance.T
        matrix = balance @ stress_of
        matrix = sp.csr_array(matrix + _SHIFT * sp.diags_array(matrix.diagonal()))
        matrix.sort_indices()
        delta = -tau.reshape(-1, tau.shape[-1])
        with ExitStack() as stack:
            solve = ConstrainedSolver(stack, matrix, is_supported, prefix)
            for _ in range(_SOLVES):
                delta += stress_of @ solve(forces - balance @ delta)
        return delta.reshape(tau.shape)

    def tractions(self, delta: Floats) -> tuple[Floats, Floats]:
        """The moments of δn as in `Moments.on_facets`, and their force and moment on each cell."""
        physics, dim = self.physics, self.physics.dim
        moments, opposite = Moments(dim, self.degree), match_sides(self.vertices)
        # Part p has facet p of its cell as its last facet.
        outer = delta[:, :, polynomials.facet_nodes(dim, self.degree)[dim]]
        normals = np.einsum("eai,cpi->cpea", physics.strain_basis, Geometry.of(self.x).normals)
        own = moments.of_traction(np.einsum("cpnek,cpea->cpkan", outer, normals))
        # Off the supports they are made equal and opposite to the last bit.
        shared = (own - own[np.divmod(opposite, dim + 1)]) / 2
        shared[opposite < 0] = 0.0
        found = np.where(self.fixed[:, :, None, :, None], own, shared)
        work = moments.work(1)[moments.in_body :].reshape(dim + 1, -1, dim + 1)
        return found, np.einsum("cpkam,pmv,cvar->ckr", found, work, physics.rigid_modes(self.x))

    def _assemble(self) -> tuple[sp.csr_array, sp.csr_array, Bools]:
        """The matrices of `star_forms`, on one mesh that has each star as a component of its own.

        Returns:
            The energy; the rows of v and then of μ; and which of those rows a support takes. δ and
            v are numbered by cell, part, node and component.
        """
        physics, dim, degree = self.physics, self.physics.dim, self.degree
        width, strains = physics.components, physics.num_strains
        outer = self.vertices[:, polynomials.facet_vertices(dim)]
        centres = outer.max() + 1 + np.arange(len(outer)).repeat(dim + 1)
        parts = np.column_stack([outer.reshape(-1, dim), centres])
        places = (split.parts(dim) @ self.x[:, None]).reshape(-1, dim + 1, dim)
        msh, rows = build_mesh(MPI.COMM_SELF, parts, places)
        order = np.argsort(rows)
        msh.topology.create_entities(dim - 1)
        msh.topology.create_connectivity(dim, dim - 1)
        facets = msh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
        skeleton, to_msh = mesh.create_submesh(msh, dim - 1, np.unique(facets))[:2]

        S, V = _space(msh, degree, strains), _space(msh, degree - 1, width)
        M = _space(skeleton, degree, width)
        compliance = fem.Function(fem.functionspace(msh, ("DG", 0, (strains, strains))))
        values = compliance.x.array.reshape(-1, strains, strains)
        values[compliance.function_space.dofmap.list[:, 0]] = self.compliance[rows // (dim + 1)]
        sides = np.indices(facets.shape, dtype=np.int32).transpose(1, 2, 0).ravel()
        ds = ufl.Measure("ds", msh, subdomain_id=0, subdomain_data=[(0, sides)])
        forms = star_forms(ufl.MixedFunctionSpace(S, V, M), compliance, physics, ds)
        forms = fem.form(forms, dtype=np.float64, jit_options=jit_options(), entity_maps=[to_msh])
        own = _dofs(S, order).ravel()
        energy, divergence, jumps = (
            sp.csr_array(fem.assemble_matrix(form).to_scipy().tocsr(copy=True))[:, own]
            for form in forms
        )
        constrained = _dofs(M, to_msh.sub_topology_to_topology(facets[order, dim], inverse=True))
        is_supported = np.zeros(divergence.shape[0] + jumps.shape[0], dtype=bool)
        is_supported[divergence.shape[0] + constrained] = self.fixed.reshape(-1, 1, width)
        balance = sp.vstack([divergence[_dofs(V, order).ravel()], jumps], format="csr")
        return energy[own], balance, is_supported

    def _body_forces(self, shares: Floats) -> Floats:
        """∫ f·v for the f whose work on the rigid modes about the origin is each cell's share.

        As in the cell problems, f is a rigid motion of the reference cell, mapped as a force.
        """
        physics, dim, degree = self.physics, self.physics.dim, self.degree - 1
        geometry, nodes = Geometry.of(self.x), polynomials.nodes(dim, degree) @ split.parts(dim)
        mass = polynomials.mass(dim, degree, degree) / (dim + 1)
        moments = np.einsum("mn,pnbr->pmbr", mass, physics.rigid_modes(nodes[..., 1:]))
        moments = physics.on_forces(geometry.jacobian)[:, None, None] @ moments
        work = np.einsum("cpnas,cpnar->csr", physics.rigid_modes(nodes @ self.x[:, None]), moments)
        return moments @ np.linalg.solve(work, shares.transpose(0, 2, 1))[:, None, None]


class UflStars:
    """Finds tractions between straight cells that put each in equilibrium. All is collective.

    Stars that share a cell are solved one after the other. Arrays have rows for ghosts.
    """

    def __init__(self, problems: CellProblems, checkpoint: Callable[[], None], prefix: str) -> None:
        self._problems, self._checkpoint, self._prefix = problems, checkpoint, prefix + "star_"
        self._mesh = glued = problems.mesh
        self._physics, self._dim, self._degree = glued.cells.physics, glued.cells.dim, glued.degree
        self._stars = Stars(problems, checkpoint)
        self._halo, self._moments = self._stars.halo, Moments(self._dim, self._degree)
        self._vertices, self._x, self._fixed, self._compliance = map(
            self._halo.extend, (glued.vertices, glued.cells.x, glued.cells.fixed, glued.compliance)
        )

    def __call__(self, sources: Floats, imbalance: Floats) -> StrictStress:
        """The stress for the arguments that `StarRecovery` takes. The sources are overwritten."""
        shares = self._halo.extend(imbalance)
        every = np.ones(len(self._halo.starts) - 1, dtype=bool)
        errors = self.sweep(every, sources, shares)
        for _ in range(_MAX_SWEEPS):
            before, errors = errors, self.sweep(every, sources, np.zeros_like(shares))
            if np.all(errors >= (1 - _WORTHWHILE_GAIN) * before):
                break
        return StrictStress(self._problems, sources)

    def sweep(self, chosen: Bools, sources: Floats, shares: Floats) -> Floats:
        """Solve each chosen star once, add the tractions δn to `sources`, and return each ‖τ‖."""
        glued, halo, size = self._mesh, self._halo, self._moments.per_facet
        self._checkpoint()
        tau, unmet = halo.extend(self._cell_stresses(sources)), shares.copy()
        tractions = np.zeros((*shares.shape[:3], self._physics.components, size))
        for stars in halo.phases(chosen):
            before = halo.snapshot(tau), halo.snapshot(tractions)
            with together(glued.comm):
                for corners in self._apart(stars):
                    cell, vertex = np.divmod(corners, self._dim + 1)
                    batch = self._batch(cell, vertex)
                    delta = batch.solve(tau[cell], shares[cell, vertex], self._prefix)
                    found, resultants = batch.tractions(delta)
                    tau[cell] += delta
                    tractions[cell] += found
                    unmet[cell, vertex] += resultants
            halo.merge(tau, before[0])
            halo.merge(tractions, before[1])
        # What round-off leaves is passed along a tree of facets, so that an ill-conditioned star
        # keeps equilibrium too.
        rest = self._stars.balance(chosen, unmet)
        tractions += rest.reshape(tractions.swapaxes(1, 2).shape).swapaxes(1, 2)
        glued.moments.on_facets(sources)[..., :size] += tractions[: len(sources)]
        return np.sqrt(total(glued.comm, self._problems.energy(sources)[0].sum(axis=0)))

    def _cell_stresses(self, sources: Floats) -> Floats:
        """τ, less the terms of high-degree loads, which are orthogonal to every δ."""
        table, parts = split.to_nodal(self._dim, self._degree), self._dim + 1
        tau = np.empty(
            (len(sources), parts, len(table), self._physics.num_strains, sources.shape[1])
        )
        for rows in self._mesh.chunks(self._problems.degree):
            stress = self._problems.stress(sources, rows)
            stress = stress.reshape(*stress.shape[:3], parts, -1)[..., : len(table)]
            tau[rows] = np.einsum("ckepm,nm->cpnek", stress, table)
        return tau

    def _batch(self, cell: Ints, vertex: Ints) -> StarBatch:
        star = np.unique(self._vertices[cell, vertex], return_inverse=True)[1].reshape(-1, 1)
        torn = np.unique(self._vertices[cell], return_inverse=True)[1].reshape(len(cell), -1)
        # The rim is left alone, supported or not.
        fixed = self._fixed[cell] & (np.arange(self._dim + 1) != vertex[:, None])[..., None]
        x, vertices = self._x[cell] - self._x[cell, vertex, None], star * torn.size + torn
        return StarBatch(self._physics, self._degree, vertices, x, self._compliance[cell], fixed)

    def _apart(self, stars: Ints) -> Iterator[Ints]:
        """The corners of these stars, in batches within which no two stars share a cell."""
        halo, width = self._halo, self._dim + 1
        waiting = [halo.corners[halo.starts[star] : halo.starts[star + 1]] for star in stars]
        entries = width * (width * polynomials.count(self._dim, self._degree) * self._dim) ** 2
        while waiting:
            is_taken, batch, later = np.zeros(len(self._x), dtype=bool), [], []
            for corners in waiting:
                if is_taken[corners // width].any():
                    later.append(corners)
                else:
                    is_taken[corners // width] = True
                    batch.append(corners)
            for part in chunks(len(batch), entries * max(map(len, batch)), _BATCH_ENTRIES):
                yield np.concatenate(batch[part])
            waiting = later


def _space(msh: mesh.Mesh, degree: int, components: int) -> fem.FunctionSpace:
    """Discontinuous vectors. Not blocked, since dolfinx's matrices need square blocks."""
    scalar = basix.ufl.element("DG", msh.basix_cell(), degree, basix.LagrangeVariant.gll_warped)
    return fem.functionspace(msh, basix.ufl.mixed_element([scalar] * components))


def _dofs(V: fem.FunctionSpace, cells: Ints) -> Ints:
    """`(cells, nodes, components)`."""
    return V.dofmap.list[cells].reshape(len(cells), V.num_sub_spaces, -1).swapaxes(1, 2)
