"""What depends on the installation: the version of dolfinx and the optional packages."""

import importlib
import re
import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import DDGoalError, UnsupportedError

# dolfinx is imported inside the functions, so that this module can report its absence.
if TYPE_CHECKING:
    from dolfinx.fem import DirichletBC, FunctionSpace
    from dolfinx.mesh import Mesh

OLDEST_DOLFINX, NEWEST_DOLFINX = (0, 10), (0, 11)
_KNOWN = "{}.{} to {}.{}".format(*OLDEST_DOLFINX, *NEWEST_DOLFINX)
_HOW_TO_INSTALL = (
    f"Install dolfinx {_KNOWN} with conda, Spack or Docker. In the checkout, "
    '`conda env create -f environment.yml` does so, and so does `pip install ".[binary]"`.'
)


def require_supported_dolfinx() -> None:
    """Raise `UnsupportedError` unless dolfinx is there and recent. Warn if it is too new."""
    try:
        import dolfinx
    except ImportError as error:
        raise UnsupportedError(
            f"dolfinx cannot be imported ({error}). {_HOW_TO_INSTALL}"
        ) from error
    version = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
    if version < OLDEST_DOLFINX:
        raise UnsupportedError(
            f"dolfinx {dolfinx.__version__} is installed, which is too old. {_HOW_TO_INSTALL}"
        )
    if version > NEWEST_DOLFINX and MPI.COMM_WORLD.rank == 0:
        warnings.warn(
            f"dolfinx {dolfinx.__version__} is newer than the versions that dolfinx_ddgoal was "
            f"tested with, {_KNOWN}. Run `make test` in the checkout before you rely on a result.",
            stacklevel=2,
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


def mesh_in_place(
    comm: MPI.Comm, cells: np.ndarray, x: np.ndarray, element: object = None
) -> "Mesh":
    """A simplex mesh whose cells stay on the rank that gives them. Collective.

    There are no ghost cells, and a rank may give no cells or no points. dolfinx reorders the cells
    of a rank: `topology.original_cell_index` holds their rows in the concatenation of `cells`.

    Args:
        comm: the communicator of the mesh.
        cells: `(cells, tdim + 1)` rows of the concatenation of `x` over the ranks.
        x: `(points, gdim)` coordinates.
        element: the coordinate element of curved cells, whose rows then list all their nodes.
    """
    return mesh_on_ranks(comm, cells, x, np.full((len(cells), 1), comm.rank), element)


def mesh_on_ranks(
    comm: MPI.Comm, cells: np.ndarray, x: np.ndarray, ranks: np.ndarray, element: object = None
) -> "Mesh":
    """As `mesh_in_place`, but each cell goes where its row of `ranks` says. Collective.

    A row has the owner first, then the ranks that get the cell as a ghost. -1 stands for none.
    """
    import basix.ufl
    import ufl
    from dolfinx import cpp, mesh

    def destinations(*_: object) -> object:
        starts = np.concatenate([[0], np.cumsum(np.sum(ranks >= 0, axis=1))])
        return cpp.graph.AdjacencyList_int32(
            ranks[ranks >= 0].astype(np.int32), starts.astype(np.int32)
        )

    if element is None:
        shape = {2: "interval", 3: "triangle", 4: "tetrahedron"}[cells.shape[1]]
        element = basix.ufl.element("Lagrange", shape, 1, shape=(x.shape[1],))
    domain = ufl.Mesh(element)
    return mesh.create_mesh(comm, cells, domain, x, destinations if comm.size > 1 else None)


def functionspace(msh: "Mesh", element: Any) -> "FunctionSpace":
    """As `fem.functionspace`, for a Lagrange element, continuous or not. Collective.

    The edges and faces that carry dofs are created first. Left to itself, dolfinx 0.11 does so in
    a thread, where a failed allocation aborts.
    """
    from dolfinx import fem

    if isinstance(element, tuple):
        degree = 0 if element[0] == "DG" else element[1]
    else:
        degree = 0 if element.discontinuous else element.degree
    for dim in range(1, min(degree, msh.topology.dim)):
        msh.topology.create_entities(dim)
    return fem.functionspace(msh, element)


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
    first = fine.topology.index_map(fine.topology.dim).local_range[0]
    return fine, np.asarray(parent_cell)[fine.topology.original_cell_index - first]
