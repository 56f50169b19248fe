"""From a user's choice of subdomains to a torn mesh, at first and after each refinement."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import MeshTags

from dolfinx_ddgoal.decomposition import partition
from dolfinx_ddgoal.decomposition.degree import first_degree, least_degree
from dolfinx_ddgoal.decomposition.footprint import bytes_per_cell, shortage
from dolfinx_ddgoal.decomposition.tearing import TornMesh, tear
from dolfinx_ddgoal.errors import DDGoalError, InputError, TooLargeError, UnsupportedError
from dolfinx_ddgoal.fem import limits
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.mesh.splitting import split_distorted
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.reader.supports.sliding import check_options


@dataclass(frozen=True)
class Layout:
    """A torn mesh, and what its subdomains are called. Everything here is collective.

    Attributes:
        mesh: its cells' tags run from 0 to the number of subdomains.
        names: for each of those, the tag that the user knows. The parts of a subdomain that grew
            too heavy share its name.
        degree: of the interfaces, and of the subdomains that are not enriched.
    """

    mesh: TornMesh
    names: Ints
    degree: int
    options: Options

    @staticmethod
    def accepts(comm: MPI.Comm, cells: Cells, degree: int, options: Options) -> bool:
        """Whether `first` can take these cells: their shapes, their number and the options."""
        try:
            degree = _checked_degree(comm, cells, degree, options)
            cells = split_distorted(comm, cells)[0]
        except DDGoalError:
            return False
        needed = len(cells) * float(bytes_per_cell(cells, np.array([degree]), True)[0])
        return not shortage(comm, needed, "at least")

    @classmethod
    def first(
        cls, comm: MPI.Comm, cells: Cells, degree: int, options: Options, *, is_bounded: bool = True
    ) -> "Layout":
        """The decomposition that the options ask for, if the memory can hold a solve on it.

        Args:
            is_bounded: whether the solve will go on to recover a stress.
        """
        degree = _checked_degree(comm, cells, degree, options)
        cells = split_distorted(comm, cells)[0] if is_bounded else cells
        degree = first_degree(comm, cells, degree, options)
        if not isinstance(options.subdomains, MeshTags):
            count = options.subdomains or _automatic_count(comm, cells, degree, options)
            cells = partition.partition(comm, cells, int(count))
        names = partition.tag_sizes(comm, cells.tag)[0]
        for option in ("refine", "enrich"):
            for tag in getattr(options, option) or {}:
                if tag not in names:
                    shown = ", ".join(map(str, names[:20])) + (", …" if len(names) > 20 else "")
                    raise InputError(
                        f"{option} names subdomain {tag}, but no cell has that subdomain tag. "
                        f"The tags present are {shown}."
                    )
        cells = replace(cells, tag=np.searchsorted(names, cells.tag))
        cells = _placed(comm, cells, names, degree, options)
        _check_memory(comm, cells, names, degree, options, is_bounded)
        return cls._torn(comm, cells, names, degree, options)

    @property
    def degrees(self) -> Ints:
        """Each subdomain's degree."""
        return np.maximum(self.degree, _by_name(self.options.enrich, self.names))

    @property
    def least_bytes(self) -> float:
        """A low estimate of the memory that this rank needs to solve and bound. Not collective."""
        cells = self.mesh.cells
        return float(bytes_per_cell(cells, self.degrees)[cells.tag].sum())

    def rebalanced(self, cells: Cells) -> "Layout":
        """The layout for a conforming refinement of the master mesh."""
        comm, options = self.mesh.comm, self.options
        cells = split_distorted(comm, cells)[0]
        if _keeps_names(options):
            cells, parents = partition.split_heavy(comm, cells, self.degree)
            names = self.names[parents]
        else:
            automatic = _automatic_count(comm, cells, self.degree, options)
            names = np.arange(max(int(options.subdomains or 1), automatic))
            cells = partition.partition(comm, cells, len(names))
        cells = _placed(comm, cells, names, self.degree, options)
        return self._torn(comm, cells, names, self.degree, options)

    @classmethod
    def _torn(
        cls, comm: MPI.Comm, cells: Cells, names: Ints, degree: int, options: Options
    ) -> "Layout":
        levels = _by_name(options.refine, names)
        mesh = tear(comm, cells, at_materials=not isinstance(options.subdomains, MeshTags))
        for level in range(levels.max()):
            mesh = mesh.refined(levels[mesh.cells.tag] > level)
        return cls(mesh, names, degree, options)


def _placed(comm: MPI.Comm, cells: Cells, names: Ints, degree: int, options: Options) -> Cells:
    """The cells on the ranks that will refine and solve them."""
    raised = np.maximum(1, _by_name(options.enrich, names) / degree)
    cost = _children(cells, names, options) * raised**cells.dim
    if _keeps_names(options):
        cells = partition.gather_subdomains(comm, cells, cost)
    _check_size(comm, cells, cost[cells.tag].sum(), degree)
    return cells


def _children(cells: Cells, names: Ints, options: Options) -> Floats:
    """Into how many cells `refine` splits one, by subdomain."""
    return 2.0 ** (cells.dim * np.minimum(_by_name(options.refine, names), 64))


def _keeps_names(options: Options) -> bool:
    return isinstance(options.subdomains, MeshTags) or bool(options.refine or options.enrich)


def _automatic_count(comm: MPI.Comm, cells: Cells, degree: int, options: Options) -> int:
    # Nested refinement works subdomain by subdomain, so it needs many.
    is_nested = options.refinement == "nested" or _keeps_names(options)
    return partition.automatic_count(comm, cells, degree, small=is_nested)


def _by_name(values: Mapping[int, int] | None, names: Ints) -> Ints:
    given = values or {}
    return np.array([int(given.get(name, 0)) for name in names.tolist()])


def _checked_degree(comm: MPI.Comm, cells: Cells, degree: int, options: Options) -> int:
    """The least degree, if the options and the memory allow a solve on these cells."""
    check_options(cells, options)
    degree = least_degree(cells, degree, options)
    _check_size(comm, cells, comm.allreduce(len(cells)) / comm.size, degree)
    if cells.bend is not None and options.recovery in ("ufl", "flux_free"):
        raise UnsupportedError(
            f'recovery="{options.recovery}" does not work on curved cells. Use "star" or "eet".'
        )
    if cells.axis is not None and options.recovery == "flux_free":
        raise UnsupportedError('recovery="flux_free" does not work with axisymmetry. Use "star".')
    return degree


def _check_size(comm: MPI.Comm, cells: Cells, count: float, degree: int) -> None:
    dofs = partition.estimated_dofs(
        comm.allreduce(count, MPI.MAX), cells.dim, cells.num_components, degree
    )
    limit = limits.MAX_DOFS_PER_RANK[cells.dim]
    if dofs > limit:
        raise TooLargeError(
            f"One rank would have about {dofs:.1e} unknowns, above the limit of {limit:,} in "
            f"{cells.dim}D. Use more ranks, fewer levels in refine, or a lower degree."
        )


def _check_memory(
    comm: MPI.Comm, cells: Cells, names: Ints, degree: int, options: Options, is_bounded: bool
) -> None:
    counts = np.bincount(cells.tag, minlength=len(names)) * _children(cells, names, options)
    degrees = np.maximum(degree, _by_name(options.enrich, names))
    needed = float(counts @ bytes_per_cell(cells, degrees, is_bounded))
    if lack := shortage(comm, needed, "at least"):
        linear = partition.estimated_dofs(1, cells.dim, cells.num_components, 1)
        dofs = comm.allreduce(linear * float(counts @ degrees**cells.dim))
        smaller = "fewer levels in refine" if options.refine else "a coarser mesh"
        raise TooLargeError(
            f"A mesh of about {dofs:.1e} unknowns would not fit. {lack} Use {smaller} or a lower "
            "degree, with rtol to refine only where it counts, or give the job more memory."
        )
