"""The next mesh: conforming, or nested inside the subdomains that need it. All is collective."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.adaptivity.marking import can_be_halved, goal_indicators
from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.decomposition.tearing import TornMesh
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, chunks, ranges, ratio, sum_by
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.mesh.refinement import refine
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.shares import largest_share

# Nested refinement works in the subdomains that hold this much of η² + η̃².
_CHOSEN_SUBDOMAINS = 0.8
# It keeps the shape, so it yields to a conforming step once the shape has this much of the error.
_OF_THE_SHAPE = 0.25

# A layout, and the new conforming cells that it has yet to take, if any.
type Next = tuple[Layout, Cells | None]


def refined_layout(
    layout: Layout, certificate: Certificate, weights: Floats, fraction: float, of_shape: Floats
) -> Next | None:
    """Refine the cells that hold `fraction` of the goals' errors, and start from the solution.

    Args:
        weights: `(columns,)` how much each problem's error counts.
        of_shape: `(cells,)` what the shape errors and the given Functions count, in the same units.

    Returns:
        None if round-off leaves no cell to refine.
    """
    mesh, comm, options = layout.mesh, layout.mesh.comm, layout.options
    errors = np.array([split.total for split in certificate.errors])
    indicators = goal_indicators(certificate.cell_total, errors, weights) + of_shape
    marked = largest_share(comm, indicators, fraction) & can_be_halved(mesh.cells)
    if not comm.allreduce(bool(marked.any()), MPI.LOR):
        return None
    guess = np.ascontiguousarray(certificate.stress.fields.u_D.transpose(0, 3, 1, 2))

    keeps_shape = total(comm, of_shape.sum()) <= _OF_THE_SHAPE * total(comm, indicators.sum())
    if (
        options.refinement == "nested"
        and keeps_shape
        and not _interface_dominates(certificate, weights)
    ):
        shares = goal_indicators(certificate.cell_discretization, errors, weights)
        shares = total(comm, np.bincount(mesh.cells.tag, shares, len(layout.names)).astype(float))
        inside = marked & largest_share(MPI.COMM_SELF, shares, _CHOSEN_SUBDOMAINS)[mesh.cells.tag]
        if comm.allreduce(bool(inside.any()), MPI.LOR):
            started = replace(mesh, cells=replace(mesh.cells, guess=guess))
            return replace(layout, mesh=started.refined(inside)), None

    master = started_master(layout, certificate)
    if options.refinement == "nested":
        # The levels of `refine` are part of the master mesh from here on.
        layout = replace(
            layout, options=replace(options, refine=dict.fromkeys(options.refine or {}, 0))
        )
        return layout, _caught_up(comm, master, mesh.lineage, marked)
    in_master = np.bincount(mesh.lineage.parent[marked], minlength=len(master)) > 0
    return layout, refine(comm, master, in_master)[0]


def raised_layout(layout: Layout, certificate: Certificate) -> Next:
    """The same cells with the next degree, starting from the solution."""
    mesh, higher = layout.mesh, replace(layout, degree=layout.degree + 1)
    guess = np.ascontiguousarray(certificate.stress.fields.u_D.transpose(0, 3, 1, 2))
    if layout.options.refinement == "nested":
        return replace(higher, mesh=replace(mesh, cells=replace(mesh.cells, guess=guess))), None
    return higher, started_master(layout, certificate)


def started_master(layout: Layout, certificate: Certificate) -> Cells:
    """The conforming cells, with the solution as their guess."""
    guess = np.ascontiguousarray(certificate.stress.fields.u_D.transpose(0, 3, 1, 2))
    return replace(layout.mesh.master, guess=_projected(guess, layout.mesh))


def _interface_dominates(certificate: Certificate, weights: Floats) -> bool:
    parts = np.array([[split.interface, split.discretization] for split in certificate.errors])
    errors = np.array([split.total for split in certificate.errors])
    interface, discretization = goal_indicators(parts.T**2, errors, weights)
    return bool(interface > discretization)


def _projected(fine: Floats, mesh: TornMesh) -> Floats:
    """The L² projection of polynomials `(cells, nodes, ...)` onto the master cells."""
    lineage, dim = mesh.lineage, mesh.cells.dim
    if mesh.cells is mesh.master:
        return fine
    degree = polynomials.degree_of(dim, fine.shape[1])
    mass = polynomials.mass(dim, degree, degree)
    flat = fine.reshape(*fine.shape[:2], -1)
    moments = np.empty(flat.shape)
    for part in chunks(len(flat), mass.size):
        corners = lineage.corners[part]
        tests = polynomials.lagrange(degree, polynomials.nodes(dim, degree) @ corners)
        share = np.abs(np.linalg.det(corners))[:, None, None]
        moments[part] = share * tests.transpose(0, 2, 1) @ (mass @ flat[part])
    coarse = np.linalg.inv(mass) @ sum_by(lineage.parent, moments, len(mesh.master))
    return coarse.reshape(len(coarse), *fine.shape[1:])


def _caught_up(comm: MPI.Comm, master: Cells, lineage: Lineage, marked: Bools) -> Cells:
    """A conforming refinement as fine as the nested cells, and finer where they are marked.

    The centre of each nested cell is followed down through the refinements, with the share of its
    host's volume that it asks for.
    """
    host, point = lineage.parent, lineage.corners.mean(axis=1)
    wanted = np.abs(np.linalg.det(lineage.corners)) / np.where(marked, 2**master.dim, 1)
    while True:
        # A cell that was only bisected for its neighbour's sake asks for nothing.
        asking = wanted < 0.3
        if not comm.allreduce(bool(asking.any()), MPI.LOR):
            return master
        host, point, wanted = host[asking], point[asking], wanted[asking]
        count = len(master)
        master, step = refine(comm, master, np.bincount(host, minlength=count) > 0)
        sizes = np.bincount(step.parent, minlength=count)
        child = np.argsort(step.parent)[ranges((np.cumsum(sizes) - sizes)[host], sizes[host])]
        asker = np.repeat(np.arange(len(host)), sizes[host])
        within = np.linalg.solve(step.corners[child].transpose(0, 2, 1), point[asker, :, None])[
            ..., 0
        ]
        deepest = np.lexsort((within.min(axis=1), asker))[np.cumsum(sizes[host]) - 1]
        host, point = child[deepest], within[deepest]
        wanted = ratio(wanted, np.abs(np.linalg.det(step.corners[host])))
