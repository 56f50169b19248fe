"""What depends on the installation: the version of dolfinx and the optional packages."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import DDGoalError, UnsupportedError

# dolfinx is imported inside the functions, so that this module can report its absence.
if TYPE_CHECKING:
    from dolfinx.fem import DirichletBC, FunctionSpace
    from dolfinx.mesh import Mesh

SUPPORTED_DOLFINX = "0.11"
_HOW_TO_INSTALL = (
    f"Install dolfinx {SUPPORTED_DOLFINX} with conda, Spack or Docker, or install dolfinx_ddgoal "
    'with the extra that brings it: pip install ".[binary]" in the checkout.'
)


def require_supported_dolfinx() -> None:
    """Raise `UnsupportedError` unless dolfinx is installed, in a version that we support."""
    try:
        import dolfinx
    except ImportError as error:
        raise UnsupportedError(
            f"dolfinx cannot be imported ({error}). {_HOW_TO_INSTALL}"
        ) from error
    if dolfinx.__version__.split(".")[:2] != SUPPORTED_DOLFINX.split("."):
        raise UnsupportedError(
            f"dolfinx {dolfinx.__version__} is installed, but only {SUPPORTED_DOLFINX}.x is "
            f"supported. {_HOW_TO_INSTALL}"
        )


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that only some features need.

    Args:
        module: its dotted name, such as `"matplotlib.figure"`.
        extra: the extra of dolfinx_ddgoal that installs it.

    Raises:
        DDGoalError: it is missing, or cannot load a system library.
    """
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DDGoalError(
            f"This needs {package}, which cannot be imported ({error}). Run pip install {package}, "
            f"or install dolfinx_ddgoal with the extra [{extra}]."
        ) from error
    except OSError as error:
        raise DDGoalError(
            f"{package} is installed, but cannot load a system library ({error}). "
            "docs/installing.md lists the system packages that it needs."
        ) from error


def geometry_nodes(msh: "Mesh") -> np.ndarray:
    """The rows of `geometry.x` that make each cell, `(cells, nodes)`."""
    return msh.geometry.dofmaps[0] if hasattr(msh.geometry, "dofmaps") else msh.geometry.dofmap


def has_one_cell_type(msh: "Mesh") -> bool:
    """Whether all cells are of one type."""
    return len(msh.topology.entity_types[msh.topology.dim]) == 1


def is_condition_on(space: "FunctionSpace", bc: "DirichletBC") -> bool:
    """Whether a condition is on the space, or on a component of it."""
    own = bc.function_space
    return bool(space._cpp_object.contains(getattr(own, "_cpp_object", own)))


def is_double(bc: "DirichletBC") -> bool:
    """Whether a condition's values are real, in double precision."""
    from dolfinx import cpp

    return isinstance(bc._cpp_object, cpp.fem.DirichletBC_float64)


def mesh_in_place(comm: MPI.Comm, cells: np.ndarray, x: np.ndarray) -> "Mesh":
    """An affine simplex mesh whose cells stay on the rank that gives them. Collective.

    There are no ghost cells, and a rank may give no cells or no points. dolfinx reorders the cells
    of a rank: `topology.original_cell_index` holds their rows in the concatenation of `cells`.

    Args:
        comm: the communicator of the mesh.
        cells: `(cells, tdim + 1)` rows of the concatenation of `x` over the ranks.
        x: `(points, gdim)` coordinates.
    """
    from dolfinx import cpp

    def stay(*_: object) -> object:
        return cpp.graph.AdjacencyList_int32(np.full((len(cells), 1), comm.rank, dtype=np.int32))

    return _simplex_mesh(comm, cells, x, stay if comm.size > 1 else None)


def partitioned_mesh(comm: MPI.Comm, cells: np.ndarray, x: np.ndarray) -> "Mesh":
    """As `mesh_in_place`, but spread by dolfinx's partitioner, with ghost cells. Collective."""
    from dolfinx import mesh

    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return _simplex_mesh(comm, cells, x, partitioner if comm.size > 1 else None)


def refine_in_place(msh: "Mesh", edges: np.ndarray | None) -> tuple["Mesh", np.ndarray]:
    """Split edges, leaving each new cell on its parent's rank. Collective.

    Args:
        msh: a simplex mesh.
        edges: local indices of the edges to split, or `None` for all of them.

    Returns:
        The refined mesh, without ghost cells, and the local index in `msh` of each cell's parent.
    """
    from dolfinx import mesh

    msh.topology.create_entities(1)
    marked = None if edges is None else np.asarray(edges, dtype=np.int32)
    fine, parent_cell, _ = mesh.refine(
        msh, marked, partitioner=None, option=mesh.RefinementOption.parent_cell
    )
    # dolfinx lists the parents in the order that the new cells had before it renumbered them.
    first = msh.comm.scan(len(parent_cell)) - len(parent_cell)
    return fine, np.asarray(parent_cell)[fine.topology.original_cell_index - first]


def _simplex_mesh(comm: MPI.Comm, cells: np.ndarray, x: np.ndarray, partitioner: object) -> "Mesh":
    import basix.ufl
    import ufl
    from dolfinx import mesh

    shape = {2: "interval", 3: "triangle", 4: "tetrahedron"}[cells.shape[1]]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(x.shape[1],)))
    return mesh.create_mesh(comm, cells, domain, x, partitioner)
