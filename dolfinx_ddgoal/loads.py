"""Loads that are stated by their resultants. Each is a plain UFL form, to add to `L`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.reader.loads.bearings import Bearing, hole_of
from dolfinx_ddgoal.reader.loads.resultants import LinearTraction, Region

__all__ = ["bearing", "force"]


def force(
    v: ufl.Argument,
    region: ufl.Measure,
    force: Sequence[float],
    *,
    at: Sequence[float] | None = None,
    moment: float | Sequence[float] | None = None,
) -> ufl.Form:
    """A force and a moment, spread over a region as the traction of least norm. Collective.

    That traction is linear in x, and uniform if the force acts through the centroid. It does not
    stiffen the region.

    Args:
        v: the test function.
        region: such as `ds(2)`. Inner facets and cells serve too.
        force: the resultant, per unit of thickness in 2D.
        at: a point on its line of action, which need not be in the body. By default the centroid.
        moment: a couple to add: a vector in 3D, and an anticlockwise number in 2D.

    Raises:
        InputError: the region is empty, or a vector is not one of finite numbers.

    Example:
        pull = ddg.loads.force(v, ds(TIP), (0, -100), moment=2e3)
        print(ddg.solve(a, pull, pull, bcs=bcs))
    """
    where = Region.of(v, region, "the force")
    resultant = _vector(force, where.dim, "force")
    point = None if at is None else _vector(at, where.dim, "at")
    couple = np.zeros(3) if moment is None else _couple(moment, where.dim)
    return LinearTraction(where, resultant, point, couple).form()


def bearing(v: ufl.Argument, region: ufl.Measure, force: Sequence[float]) -> ufl.Form:
    """The pressure of a pin in a round hole, or of a bush on a shaft. Collective.

    It is radial, uniform along the axis, and varies as max(0, cos) of the angle from the force. Its
    resultant on the mesh is `force`. The mesh needs no line where the pressure ends.

    Args:
        v: the test function.
        region: `ds` on one circle or cylinder: all of it, or the side that the force presses on.
        force: across the axis, and per unit of thickness in 2D.

    Raises:
        InputError: the region is empty or not round, the force has a part along the axis, or the
            region lacks much of the side that it presses on.

    Example:
        from dolfinx_ddgoal.gallery.regions import boundary_measure

        case = ddg.gallery.holed_plate()
        hole = boundary_measure(case.msh, lambda x: np.hypot(x[0], x[1]) < 1.01)
        pin = ddg.loads.bearing(ufl.TestFunction(case.V), hole, (1, 1))
        print(ddg.solve(case.a, pin, pin, bcs=case.bcs))
    """
    where = Region.of(v, region, "the bearing load")
    resultant, simplices = _vector(force, where.dim, "force"), where.cells()
    return Bearing(where, hole_of(where, simplices), resultant).form(simplices)


def _numbers(given: Any, name: str) -> Floats:
    """A NaN if they are not numbers."""
    entries = given if isinstance(given, list | tuple) else [given]
    if any(isinstance(entry, ufl.core.expr.Expr) for entry in entries):
        raise InputError(
            f"`{name}` is a UFL expression, which could change after the traction is fitted to it. "
            "Pass numbers, and multiply the form by a Constant to vary the load."
        )
    try:
        return np.array(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        return np.array(np.nan)


def _vector(given: Any, dim: int, name: str) -> Floats:
    x = _numbers(given, name)
    if x.shape not in ((dim,), (3,)) or not np.isfinite(x).all() or x[dim:].any():
        raise InputError(f"`{name}` is {given!r}. Pass {dim} finite numbers, one for each axis.")
    return x[:dim]


def _couple(given: Any, dim: int) -> Floats:
    """As a vector in space."""
    if dim == 3:
        return _vector(given, dim, "moment")
    x = _numbers(given, "moment")
    x = np.array([0.0, 0.0, x]) if x.shape == () else x
    if x.shape != (3,) or not np.isfinite(x).all() or x[:2].any():
        raise InputError(f"`moment` is {given!r}. In 2D pass one number, positive anticlockwise.")
    return x
