"""From a user's choice of subdomains to a torn mesh, at first and after each refinement."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import MeshTags

from dolfinx_ddgoal.core import limits, polynomials
from dolfinx_ddgoal.core.arrays import Ints
from dolfinx_ddgoal.core.cells import Cells
from dolfinx_ddgoal.core.options import Options
from dolfinx_ddgoal.decomposition import partition
from dolfinx_ddgoal.decomposition.tearing import TornMesh, tear
from dolfinx_ddgoal.errors import InputError, UnsupportedError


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

    @classmethod
    def first(cls, comm: MPI.Comm, cells: Cells, degree: int, options: Options) -> "Layout":
        """The decomposition that the options ask for."""
        degree = _solution_degree(cells, degree, options)
        _check_size(comm, cells, comm.allreduce(len(cells)) / comm.size, degree)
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
        return cls._torn(comm, cells, names, degree, options)

    @property
    def degrees(self) -> Ints:
        """Each subdomain's degree."""
        return np.maximum(self.degree, _by_name(self.options.enrich, self.names))

    def rebalanced(self, cells: Cells) -> "Layout":
        """The layout for a conforming refinement of the master mesh."""
        comm, options = self.mesh.comm, self.options
        if _keeps_names(options):
            cells, parents = partition.split_heavy(comm, cells, self.degree)
            return self._torn(comm, cells, self.names[parents], self.degree, options)
        count = max(
            int(options.subdomains or 1), _automatic_count(comm, cells, self.degree, options)
        )
        cells = partition.partition(comm, cells, count)
        return self._torn(comm, cells, np.arange(count), self.degree, options)

    @classmethod
    def _torn(
        cls, comm: MPI.Comm, cells: Cells, names: Ints, degree: int, options: Options
    ) -> "Layout":
        levels = _by_name(options.refine, names)
        raised = np.maximum(1, _by_name(options.enrich, names) / degree)
        cost = (2.0 ** np.minimum(levels, 64) * raised) ** cells.dim
        if _keeps_names(options):
            cells = partition.gather_subdomains(comm, cells, cost)
        _check_size(comm, cells, cost[cells.tag].sum(), degree)
        mesh = tear(comm, cells, at_materials=not isinstance(options.subdomains, MeshTags))
        for level in range(levels.max()):
            mesh = mesh.refined(levels[mesh.cells.tag] > level)
        return cls(mesh, names, degree, options)


def _keeps_names(options: Options) -> bool:
    return isinstance(options.subdomains, MeshTags) or bool(options.refine or options.enrich)


def _automatic_count(comm: MPI.Comm, cells: Cells, degree: int, options: Options) -> int:
    # Nested refinement works subdomain by subdomain, so it needs many.
    is_nested = options.refinement == "nested" or _keeps_names(options)
    return partition.automatic_count(comm, cells, degree, small=is_nested)


def _by_name(values: Mapping[int, int] | None, names: Ints) -> Ints:
    given = values or {}
    return np.array([int(given.get(name, 0)) for name in names.tolist()])


def _solution_degree(cells: Cells, degree: int, options: Options) -> int:
    """The degree asked for, or more where the supports' values need it to be met exactly."""
    asked = int(options.degree or degree)
    limit = limits.MAX_DEGREE[cells.dim]
    highest = max(asked, *(options.enrich or {0: 0}).values())
    if highest > limit:
        raise UnsupportedError(
            f"Degree {highest} is above the limit of {limit} in {cells.dim}D. Pass degree={limit} "
            "or less, in enrich too: the exact value does not depend on it."
        )
    for tag, own in (options.enrich or {}).items():
        if own < asked:
            raise InputError(
                f"enrich gives subdomain {tag} degree {own}, below the degree {asked} of the "
                "interfaces. Lower degree= and enrich the others instead."
            )
    return max(asked, polynomials.degree_of(cells.dim - 1, cells.prescribed.shape[2]))


def _check_size(comm: MPI.Comm, cells: Cells, count: float, degree: int) -> None:
    dofs = partition.estimated_dofs(
        comm.allreduce(count, MPI.MAX), cells.dim, cells.num_components, degree
    )
    limit = limits.MAX_DOFS_PER_RANK[cells.dim]
    if dofs > limit:
        raise UnsupportedError(
            f"One rank would hold about {dofs:.1e} unknowns, above the limit of {limit:,} in "
            f"{cells.dim}D. Use more ranks, fewer levels in refine, or a lower degree."
        )
