"""Constants and Functions that our helpers derive from the cells, and so go stale if those move."""

import zlib
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_ddgoal.reader.mesh.simplices import Simplices

_MARK = "_ddg_on_cells"


def derived[T](terminal: T, mesh: Mesh, renew: Callable[[Simplices], Any]) -> T:
    """The terminal, which is read as `renew(simplices)` on any cells but the mesh's present ones.

    So it is in an axisymmetric model, whose measures are not those of the mesh.

    `renew` is collective, and returns a UFL expression of the same shape.
    """
    setattr(terminal, _MARK, (_checksum(mesh), renew))
    return terminal


def derived_constant(simplices: Simplices, value: Callable[[Simplices], Any]) -> fem.Constant:
    """A Constant that follows the cells. Collective, as `value` is."""
    mesh = simplices.mesh
    return derived(
        fem.Constant(mesh, value(simplices)), mesh, lambda own: fem.Constant(mesh, value(own))
    )


def is_derived(terminal: Any) -> bool:
    """Whether it is."""
    return hasattr(terminal, _MARK)


def renewed(integrand: Any, simplices: Simplices) -> Any:
    """A lowered integrand, with its derived terminals for these simplices. Collective."""
    found, mapping = [t for t in traverse_unique_terminals(integrand) if is_derived(t)], {}
    for terminal in sorted(found, key=lambda own: (isinstance(own, fem.Constant), own.count())):
        checksum, renew = getattr(terminal, _MARK)
        has_moved = simplices.first is not None or checksum != _checksum(simplices.mesh)
        if simplices.comm.allreduce(has_moved, MPI.LOR) or simplices.axis is not None:
            mapping[terminal] = renew(simplices)
    if not mapping:
        return integrand
    return apply_derivatives(apply_algebra_lowering(ufl.replace(integrand, mapping)))


def _checksum(mesh: Mesh) -> int:
    """`mend` moves the nodes in place."""
    return zlib.crc32(mesh.geometry.x.tobytes())
