"""The flux-free recovery of Parés, Díez and Huerta, as the paper uses it. It is not strict.

On the star of vertex i, a displacement e_i of degree p + 3 solves
a(e_i, v) = R(φ_i v), where R is the residual. For elasticity at degree 1, φ_i times a rotation is
not in the finite element space, so v − Πv stands for v, where Π interpolates at the vertices.
Then σ̂ = σ_N + Σ Hε(e_i), which balances the load against that degree only.
"""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import ClassVar

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.decomposition.rigid_modes import find_kernels
from dolfinx_ddgoal.decomposition.space import TornSpace
from dolfinx_ddgoal.decomposition.subdomains import constrained_dofs, node_modes
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.kernels.caches import jit_options
from dolfinx_ddgoal.mesh.topology import fans, match_sides
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.stress_space import split
from dolfinx_ddgoal.solvers.local.factors import ConstrainedSolver

EXTRA_DEGREE = 3
CAVEAT = (
    'recovery="flux_free" balances the load only against polynomials of degree p + 3, so its '
    'bound is not strict. Use recovery="star" or "eet" for a guarantee.'
)
# Stars are solved in batches of about this many matrix entries, which bounds the memory.
_BATCH_ENTRIES = 2**24


@dataclass(frozen=True)
class DisplacementStress:
    """The `Recovered` stress of cell-wise nodal values `(cells, columns, strains, nodes)`."""

    is_strict: ClassVar[bool] = False
    values: Floats
    dim: int
    degree: int

    def correction(self, part: slice) -> Floats:
        """Its coefficients on the split."""
        given = polynomials.degree_of(self.dim, self.values.shape[-1])
        return np.tensordot(self.values[part], split.from_nodal(self.dim, given, self.degree), 1)


def flux_free(mesh: GluedMesh, sources: Floats, prefix: str) -> DisplacementStress:
    """The stress for the sources of `GluedMesh.unbalanced`, on a mesh with every interface cut.

    There is no communication.
    """
    cells, dim = mesh.cells, mesh.cells.dim
    degree = mesh.degree + EXTRA_DEGREE
    nodes = polynomials.count(dim, degree - 1)
    stress = np.zeros((len(cells), sources.shape[1], cells.hooke.shape[1], nodes))
    corners = np.argsort(mesh.vertices.ravel(), kind="stable")
    star = mesh.vertices.ravel()[corners]
    size = _BATCH_ENTRIES // (polynomials.count(dim, degree) * cells.num_components) ** 2
    for batch in np.split(corners, np.unique(np.searchsorted(star, star[size::size]))):
        if len(batch):
            cell, vertex = np.divmod(batch, dim + 1)
            np.add.at(stress, cell, _solve_stars(mesh, sources, cell, vertex, degree, prefix))
    return DisplacementStress(stress, dim, max(degree - 1, mesh.moments.degree))


def _solve_stars(
    mesh: GluedMesh, sources: Floats, cell: np.ndarray, vertex: np.ndarray, degree: int, prefix: str
) -> Floats:
    """One dolfinx mesh with each star as its own component, one form and one solve."""
    dim = mesh.cells.dim
    star = np.unique(mesh.vertices[cell, vertex], return_inverse=True)[1]
    torn = np.unique(mesh.vertices[cell], return_inverse=True)[1]
    opposite = match_sides(star[:, None] * (torn.max() + 1) + torn)
    cells = mesh.cells[cell]
    # The rim is free, so that the kernel is that of the supports which meet at the vertex.
    cells = replace(cells, fixed=cells.fixed & (np.arange(dim + 1) != vertex[:, None])[..., None])
    degrees = mesh.solution_degrees[cell] + EXTRA_DEGREE
    space = TornSpace(cells, fans(opposite, opposite >= 0)[1], degrees, degree, keep_meshes=True)

    forces = []
    for block, V in zip(space.blocks, space.function_spaces, strict=True):
        own = sources[cell[block.cells]]
        density = _residual_density(mesh, own, vertex[block.cells], block.degree)
        density /= space.geometry.volume[block.cells, None, None, None]
        forces.append(_assemble_loads(V, block.degree, density))

    constrained = constrained_dofs(space)[0]
    kernels = find_kernels(cells, star, int(star.max()) + 1)
    constrained[kernels.pins(*node_modes(space, kernels, star, constrained))] = True
    with ExitStack() as stack:
        solve = ConstrainedSolver(stack, space.stiffness, constrained, prefix + "star_")
        return space.stress(solve(np.vstack(forces)))


def _assemble_loads(V: fem.FunctionSpace, degree: int, density: Floats) -> Floats:
    """∫ density·v as `(dofs, columns)`, for a density `(cells, columns, components, nodes)`."""
    shape = V.ufl_element().reference_value_shape or None
    broken = basix.ufl.element("P", V.mesh.basix_cell(), degree, shape=shape, discontinuous=True)
    residual = fem.Function(compat.functionspace(V.mesh, broken))
    L = fem.form(ufl.inner(residual, ufl.TestFunction(V)) * ufl.dx, jit_options=jit_options())
    values = residual.x.array.reshape(-1, density.shape[2])
    vectors = []
    for column in density[V.mesh.topology.original_cell_index].transpose(1, 0, 3, 2):
        values[residual.function_space.dofmap.list] = column
        vectors.append(fem.assemble_vector(L).array.copy())
    return np.column_stack(vectors)


def _residual_density(mesh: GluedMesh, sources: Floats, vertex: np.ndarray, degree: int) -> Floats:
    """The polynomial r on each cell whose mean product with v is the star's load there."""
    dim = mesh.cells.dim
    points = polynomials.nodes(dim, degree + 1)
    tests = polynomials.lagrange(degree, points)
    if degree == 1 + EXTRA_DEGREE and not mesh.cells.physics.is_scalar:
        tests[:, : dim + 1] -= points
    inverse_mass = np.linalg.inv(polynomials.mass(dim, degree, degree))
    tables = np.einsum("mq,qi,qn->imn", mesh.moments.work(degree + 1), points, tests) @ inverse_mass
    return sources @ tables[vertex, None]
