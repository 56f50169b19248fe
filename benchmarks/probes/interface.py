"""BDD, FETI and PETSc's PCBDDC, from the same subdomain matrices to the displacement."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from benchmarks.probes import peers
from benchmarks.probes.cases import SMALLEST
from benchmarks.probes.meter import comm, largest, metered
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.calls import read
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.parallel.exchanges import Sharing
from dolfinx_ddgoal.runtime.timing import stage
from dolfinx_ddgoal.solvers.fields import continuous_displacement
from dolfinx_ddgoal.solvers.interface.setup import interface_solver

_RTOL, _MAX_ITERATIONS, _AGREEMENT = 1e-8, 500, 1e-5
_BDDC_OPTIONS = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",  # √(r·z), as ours
    "ksp_rtol": _RTOL,
    "ksp_max_it": _MAX_ITERATIONS,
    "ksp_error_if_not_converged": True,
    "pc_type": "bddc",
    "pc_bddc_use_faces": True,
    "pc_bddc_use_change_of_basis": True,
    "pc_bddc_use_change_on_faces": True,
} | {
    f"pc_bddc_{solver}_{name}": value
    for solver in ("dirichlet", "neumann", "coarse")
    for name, value in peers.OPTIONS["mumps"].items()
}


def solve(name: str, n: int, subdomains: int, method: str = "", peer: str = "") -> dict[str, Any]:
    """Time one method, and compare its displacement with that of another on the same partition."""
    method = peer or method
    _METHODS[method](_decompose(name, SMALLEST[name], 4 * comm.size), method)
    parts = _decompose(name, n, subdomains)
    u, figures = _METHODS[method](parts, method)
    other, _ = _ours(parts, "feti" if method == "bdd" else "bdd")
    difference = largest(np.abs(u - other).max()) / largest(np.abs(other).max())
    return figures | {
        "dofs": parts.num_dofs,
        "set_up_seconds": figures["stages"]["factor"][0],
        "difference": difference,
        "faults": [] if difference < _AGREEMENT else [f"the solutions differ by {difference:.1e}"],
    }


def _decompose(name: str, n: int, count: int) -> Subdomains:
    case, options = getattr(gallery, name)(n), Options(subdomains=count)
    model = read(case.a, case.L, [], case.bcs, None, options)
    return Subdomains(Layout.first(comm, model.cells, model.degree, options), ())


def _ours(parts: Subdomains, method: str) -> tuple[np.ndarray, dict[str, Any]]:
    with metered() as figures, interface_solver(parts, Options(method=method)) as solver:
        cg, target = solver.cg, _RTOL * solver.cg.error
        while cg.is_above(target) and cg.iterations < _MAX_ITERATIONS:
            cg.step()
        u = continuous_displacement(solver)[:, 0]
    return u, figures | {"iterations": cg.iterations}


def _pcbddc(parts: Subdomains, prefix: str) -> tuple[np.ndarray, dict[str, Any]]:
    matrix, dofs, numbers = _unassembled(parts)
    solution, load = matrix.createVecs()
    load.setValues(numbers, parts.loads[dofs, 0], PETSc.InsertMode.ADD_VALUES)
    load.assemble()
    with metered() as figures, _bddc_solver(matrix, f"{prefix}_") as ksp:
        ksp.solve(load, solution)
        figures["iterations"] = ksp.getIterationNumber()
    u = np.zeros(parts.space.num_dofs)
    copies = PETSc.Vec().createSeq(len(dofs))
    wanted = PETSc.IS().createGeneral(numbers, PETSc.COMM_SELF)
    PETSc.Scatter().create(solution, wanted, copies, None).scatter(solution, copies)
    u[dofs] = copies.array_r
    return u, figures


@contextmanager
def _bddc_solver(matrix: PETSc.Mat, prefix: str) -> Iterator[PETSc.KSP]:
    options = PETSc.Options(prefix)
    for name, value in _BDDC_OPTIONS.items():
        if not options.hasName(name):
            options[name] = value
    with stage("factor"):
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        ksp.setUp()
    yield ksp
    ksp.destroy()


def _unassembled(parts: Subdomains) -> tuple[PETSc.Mat, np.ndarray, np.ndarray]:
    """A MATIS without the clamped nodes; the torn dofs of its local rows; their global numbers."""
    space, dim = parts.space, parts.space.cells.dim
    x = np.einsum("nv,nvi->ni", space.node_point, space.cells.x[space.node_cell])
    # These meshes have no crack, so a node is known by its place. No grid line rounds at a half.
    keys = np.round(x * 2**20).astype(np.int64)
    clamped = Sharing(comm, keys).reduce(parts.constrained[::dim].astype(np.int64), np.maximum)
    piece = parts.mesh.piece[space.node_cell]
    nodes = np.flatnonzero(clamped == 0)
    nodes = nodes[np.argsort(piece[nodes], kind="stable")]
    sharing = Sharing(comm, keys[nodes])
    dofs = (dim * nodes[:, None] + np.arange(dim)).ravel()
    numbers = (dim * sharing.number[:, None] + np.arange(dim)).ravel().astype(PETSc.IntType)
    own = sharing.owner == comm.rank
    owned = nodes[own][np.unique(sharing.number[own], return_index=True)[1]]

    rows = space.stiffness[dofs][:, dofs].sorted_indices()
    indptr, indices = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType)
    local = PETSc.Mat().createAIJ(
        rows.shape, bsize=dim, csr=(indptr, indices, rows.data), comm=PETSc.COMM_SELF
    )
    # Repeated numbers and these block sizes tell PCBDDC of several subdomains on one rank.
    local.setVariableBlockSizes(
        dim * np.unique(piece[nodes], return_counts=True)[1].astype(PETSc.IntType)
    )
    mapping = PETSc.LGMap().create(sharing.number.astype(PETSc.IntType), bsize=dim, comm=comm)
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((dim * len(owned), dim * sharing.size),) * 2, bsize=dim)
    matrix.setType("is")
    matrix.setISAllowRepeated(True)
    matrix.setLGMap(mapping, mapping)
    matrix.setISLocalMat(local)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    matrix.setNearNullSpace(peers.rigid_modes(matrix, x[owned]))
    return matrix, dofs, numbers


_METHODS = {"bdd": _ours, "feti": _ours, "pcbddc": _pcbddc}
