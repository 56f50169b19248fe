"""Cell-wise fields as dolfinx functions. Everything here is collective."""

from functools import cached_property

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.bounds.certificate import factored
from dolfinx_ddgoal.decomposition.tearing import TornMesh
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.mesh.lineage import restrict
from dolfinx_ddgoal.mesh.numbering import opened
from dolfinx_ddgoal.mesh.refinement import build_curved_mesh
from dolfinx_ddgoal.parallel.exchanges import Route, offset
from dolfinx_ddgoal.parallel.failures import checked, library_call
from dolfinx_ddgoal.presentation.io.nodal import node_positions
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress
from dolfinx_ddgoal.recovery.rings import RevolvedStress
from dolfinx_ddgoal.recovery.stress_space import split


class OutputMesh:
    """The mesh last used, in dolfinx. Refined subdomains are detached along their interfaces.

    Args:
        is_users: the solved cells are the user's, whose mesh then serves.
    """

    def __init__(self, model: Model, mesh: TornMesh, *, is_users: bool) -> None:
        cells = mesh.cells
        self._model, self._cells, self._is_users = model, cells, is_users
        self.vertices = opened(model.comm, mesh.glued_vertices(mesh.is_refined), cells.is_periodic)
        self._spaces: dict[int, fem.FunctionSpace] = {}
        if is_users:
            self.msh = model.space.mesh
            self._spaces[model.degree] = model.space
        else:
            # A plane mesh keeps its third coordinate, if the user's has one.
            x = cells.places(slice(None), polynomials.nodes(cells.dim, cells.order))
            x = _padded(x, len(model.shift)) + model.shift
            self.msh, self._rows = build_curved_mesh(model.comm, self.vertices, x)

    def displacement(self, field: Floats, name: str) -> fem.Function:
        """A continuous field `(cells, nodes, components)`."""
        degree = polynomials.degree_of(self._cells.dim, field.shape[1])
        if degree not in self._spaces:
            shape = self._model.space.value_shape
            self._spaces[degree] = _space(self.msh, ("Lagrange", degree, tuple(shape)))
        function = _function(self._spaces[degree], name)
        if self._is_users:
            self._model.write(self._cells, field, function)
        else:
            _fill(function, self._rows, field)
        return function

    def per_cell(self, values: np.ndarray, name: str) -> fem.Function:
        """One number per cell, as DG0."""
        if self._is_users:
            return on_users_cells(self._constants, self._cells, values, name)
        function = _function(self._constants, name)
        _fill(function, self._rows, values[:, None, None])
        return function

    def cell_values(self, function: fem.Function) -> Floats:
        """The inverse of `per_cell`."""
        dofs, origin = function.function_space.dofmap.list[:, 0], self._cells.origin
        values = function.x.array[dofs]
        if not self._is_users:
            return values[np.argsort(self._rows)]
        route = Route(self._model.comm, origin[:, 0])
        return route.backward(values[route.forward(origin[:, 1])])

    def admissible_stress(self, stress: AdmissibleStress, factors: Floats) -> fem.Function:
        """σ̂ of the columns with these factors, discontinuous, on the barycentric split."""
        cells, comm, degree = self._cells, self._model.comm, stress.recovered.degree
        dim = cells.dim
        if cells.bend is not None:
            degree = stress.base_degree + 1
        first = comm.allreduce(int(self.vertices.max(initial=0)), MPI.MAX) + 1
        centre = first + offset(comm, len(cells)) + np.arange(len(cells))
        local = np.column_stack([polynomials.facet_vertices(dim), np.full(dim + 1, dim + 1)])
        nodes = polynomials.nodes(dim, cells.order)
        x = cells.places(slice(None), split.in_parts(nodes)) + self._model.shift[:dim]
        msh, rows = build_curved_mesh(
            comm,
            np.column_stack([self.vertices, centre])[:, local].reshape(-1, dim + 1),
            x.reshape(-1, len(nodes), dim),
        )
        basis = cells.material_physics.strain_basis
        to_nodal = split.to_nodal(dim, degree)
        values = np.empty((len(cells), dim + 1, len(to_nodal), basis[0].size))
        is_revolved, flat = isinstance(stress, RevolvedStress), basis.reshape(len(basis), -1)
        for part in () if is_revolved else stress.mesh.chunks(degree):
            own = factored(stress[part], factors)
            own = split.elevated(own, dim, stress.recovered.degree, degree)
            own = own.reshape(-1, len(basis), dim + 1, len(to_nodal))
            values[part] = np.tensordot(own @ to_nodal.T, flat, (1, 0))
        for some, own in stress.interpolated(degree):
            own = factored(own.swapaxes(1, 2), factors)
            values[some] = (own @ flat).reshape(-1, *values.shape[1:])
        element = basix.ufl.element(
            "Lagrange",
            msh.basix_cell(),
            degree,
            basix.LagrangeVariant.gll_warped,
            discontinuous=True,
            shape=(dim,) if cells.physics.is_scalar else basis.shape[1:],
        )
        function = _function(_space(msh, element), "admissible_stress")
        _fill(function, rows, values.reshape(len(cells) * (dim + 1), *values.shape[2:]))
        return function

    def rearranged(self, values: Floats) -> Floats:
        """Polynomials `(cells, nodes, ...)` on the owned cells of `msh`, in their vertex order."""
        cells, dim = self._cells, self._cells.dim
        if not self._is_users:
            return values[self._rows]
        route = Route(self._model.comm, cells.origin[:, 0])
        order = np.argsort(route.forward(cells.origin[:, 1]))
        values, x = (route.forward(array)[order] for array in (values, cells.x))
        # The user's cells list the same vertices in another order.
        theirs = node_positions(self.msh, np.eye(dim + 1))[..., :dim] - self._model.shift[:dim]
        nearest = np.linalg.norm(theirs[:, :, None] - x[:, None], axis=3).argmin(axis=2)
        return restrict(values, np.eye(dim + 1)[nearest])

    @cached_property
    def _constants(self) -> fem.FunctionSpace:
        return _space(self.msh, ("DG", 0))


def on_users_cells(
    constants: fem.FunctionSpace, cells: Cells, values: np.ndarray, name: str
) -> fem.Function:
    """The sum of `values` over the cells within each of the user's, in a DG0 space."""
    function = _function(constants, name)
    route = Route(checked(constants.mesh.comm), cells.origin[:, 0])
    dofs = constants.dofmap.list[route.forward(cells.origin[:, 1]), 0]
    np.add.at(function.x.array, dofs, route.forward(values))
    with library_call(function.function_space.mesh.comm):
        function.x.scatter_forward()
    return function


def _space(msh: Mesh, element: object) -> fem.FunctionSpace:
    with library_call(msh.comm):
        return compat.functionspace(msh, element)


def _function(space: fem.FunctionSpace, name: str) -> fem.Function:
    with library_call(space.mesh.comm):
        return fem.Function(space, name=name)


def _fill(function: fem.Function, rows: Ints, values: Floats) -> None:
    """Set nodal values `(cells, nodes, block)`; cell i of the mesh is their row `rows[i]`."""
    dofmap = function.function_space.dofmap
    function.x.array.reshape(-1, dofmap.bs)[dofmap.list] = _padded(values[rows], dofmap.bs)
    with library_call(function.function_space.mesh.comm):
        function.x.scatter_forward()


def _padded(values: Floats, width: int) -> Floats:
    """`(cells, nodes, components)` with zeros for the z component that a plane problem lacks."""
    missing = width - values.shape[2]
    return np.pad(values, [(0, 0), (0, 0), (0, missing)]) if missing else values
