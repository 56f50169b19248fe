"""Finds out from the forms whether the mesh is a meridian section. Everything is collective."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem.axis import Axis, sides_on_axis, touches
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.materials.material import SUBJECT
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl import revolved

# Meshers put the nodes of the axis this near it, as a share of the part's size.
_ON_AXIS = 1e-12


def find_axis(
    simplices: Simplices,
    space: fem.FunctionSpace,
    a: Any,
    loads: Sequence[tuple[Any, str]],
    prefers_plane: bool = False,
) -> tuple[Axis | None, tuple[str, ...]]:
    """The axis, if there is one; and a note if the forms could be read either way.

    Elasticity is axisymmetric if `a` has a hoop strain. Diffusion is if its stiffness has the
    factor r throughout, unless the mesh keeps clear of the axis and another term lacks that factor:
    that is a graded material in the plane.

    Args:
        loads: each with its name.
        prefers_plane: read such diffusion in the plane even if every term has the factor.
    """
    if simplices.dim != 2 or not ufl.algorithms.extract_type(a, ufl.SpatialCoordinate):
        return None, ()
    is_scalar, x = space.dofmap.index_map_bs == 1, simplices.pieces.x.reshape(-1, 2)
    ends = [-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
    ends = total(simplices.comm, ends, MPI.MAX)
    for radial in range(2):
        shift, tolerance = float(simplices.shift[radial]), _ON_AXIS * float(ends.sum(axis=0).max())
        axis = Axis(radial, is_scalar, shift, tolerance)
        revolving = replace(simplices, axis=axis)
        low, high = axis.radius(ends * [[-1], [1]])
        if (is_scalar and high <= 0) or not _looks_revolved(revolving, a):
            continue
        check_side(revolving)
        if space.dofmap.index_map_bs > 2:
            raise UnsupportedError(
                "The form `a` is axisymmetric, and the unknown has three components. Use two, the "
                "radial and the axial one: torsion about the axis is not supported with them."
            )
        for form, subject in (a, SUBJECT), *loads:
            if term := revolved.unweighted(revolved.terms_of(revolving, form, subject)):
                lack = f"{subject} lacks the weight r = x[{radial}] in the term {term}"
                if is_scalar and low > 0:
                    return None, (
                        f"The conductivity is in proportion to x[{radial}], but {lack}. So the "
                        "model was read as a plane one. If it is axisymmetric, weight every term.",
                    )
                raise InputError(
                    f"The form `a` is axisymmetric, but {lack}. Multiply every term of `a` and of "
                    "the load by the same weight, r or 2πr."
                )
        if not (is_scalar and low > 0 and prefers_plane):
            return axis, ()
        return None, (
            f"Every term is in proportion to x[{radial}], so the model may be plane or "
            "axisymmetric. The solution and forms are the same in both. Means, gauges and shares "
            f"are by the area of the section: for a mean by true volume, write the form with the "
            f"weight x[{radial}], and divide by its integral.",
        )
    return None, ()


def _looks_revolved(simplices: Simplices, a: Any) -> bool:
    assert simplices.axis is not None
    terms = [term for term in revolved.terms_of(simplices, a, SUBJECT) if term.on_cells]
    is_scalar = simplices.axis.is_scalar
    if not any(term.exponent > 0 if is_scalar else term.exponent < 0 for term in terms):
        return False
    plane, mixed, hoop = (
        [term for term in terms if count in map(term.hoops, term.symbols)] for count in range(3)
    )
    if is_scalar:
        return bool(plane) and all(term.exponent > 0 for term in plane)
    has_hoop = any(term.exponent < 0 for term in hoop)
    return has_hoop and bool(mixed or any(term.is_weighted for term in plane))


def check_side(simplices: Simplices) -> None:
    """Refuse a mesh that has nodes beyond the axis."""
    assert simplices.axis is not None
    beyond = simplices.pieces.x[(simplices.nodal_radius < 0).any(axis=1)].mean(axis=1)
    if place := messages.first_point(simplices.comm, beyond + simplices.shift[:2]):
        r = f"x[{simplices.axis.radial}]"
        raise InputError(
            f"The form `a` is axisymmetric about {r} = 0, but the mesh crosses the axis: the cell "
            f"near {place} has a negative radius. Mesh only the half section with {r} ≥ 0."
        )


def with_axis(simplices: Simplices, cells: Cells) -> Cells:
    """The cells that are these simplices, with u_r = 0 on the axis, as finite energy implies."""
    if (axis := simplices.axis) is None:
        return cells
    check_side(simplices)
    if cells.directions is not None:
        raise UnsupportedError(
            "Sliding supports do not work with axisymmetry. For a roller along or across the axis, "
            "fix one component with `fem.dirichletbc`. On any other face use a normal spring."
        )
    comm, radius, shift = simplices.comm, simplices.nodal_radius, simplices.shift[:2]
    on_axis, centres = sides_on_axis(radius), cells.x.mean(axis=1) + shift
    is_radial = (np.arange(cells.num_components) == axis.radial) & (not axis.is_scalar)
    is_held = (cells.fixed & ~is_radial).any(axis=2)
    if place := messages.first_point(comm, centres[(on_axis & is_held).any(axis=1)]):
        what = "the value" if axis.is_scalar else "the axial displacement"
        raise UnsupportedError(
            f"A condition fixes {what} on the axis, near {place}. That is a line support in the "
            "solid, which can carry no load. Leave the axis out of the condition: it needs none."
        )
    # On a side that meets the axis, the values at that end count too.
    moved = np.abs(cells.prescribed[..., is_radial]).max(axis=3, initial=0.0)
    at_ends = moved[:, :, [0, min(1, moved.shape[2] - 1)]]
    at_ends *= (radius[:, [[1, 2], [0, 2], [0, 1]]] == 0) & touches(radius)[:, None, None]
    rounding = _ON_AXIS * comm.allreduce(float(np.abs(cells.prescribed).max(initial=0)), MPI.MAX)
    is_moved = (np.maximum(at_ends.max(axis=2), moved.max(axis=2) * on_axis) > rounding).any(axis=1)
    if place := messages.first_point(comm, centres[is_moved]):
        raise InputError(
            f"A condition prescribes a radial displacement on the axis, near {place}. That would "
            "tear the solid, with infinite energy. It must be zero there."
        )
    if cells.to_image is not None and comm.allreduce(
        bool(np.abs(cells.to_image[..., axis.radial]).max(initial=0) > axis.tolerance), MPI.LOR
    ):
        raise UnsupportedError("An axisymmetric model can be periodic only along its axis.")
    prescribed = np.where(on_axis[..., None, None], 0.0, cells.prescribed)
    fixed = cells.fixed | on_axis[..., None] & is_radial
    return replace(cells, axis=axis, fixed=fixed, prescribed=prescribed)


def description(axis: Axis | None) -> tuple[tuple[str, str], ...]:
    """The labelled sentence that says so. Not collective."""
    if axis is None:
        return ()
    return (("symmetry", f"axisymmetric, with r = x[{axis.radial}]. Means are by true volume"),)
