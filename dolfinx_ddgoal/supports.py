"""Supports that a `DirichletBC` cannot state. They go in `bcs`, beside any `DirichletBC`."""

from collections.abc import Sequence

import numpy as np
import ufl

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.reader.supports.conditions import Support
from dolfinx_ddgoal.reader.supports.periodic import Periodic
from dolfinx_ddgoal.reader.supports.sliding import Sliding

__all__ = ["periodic", "sliding"]


def periodic(region: ufl.Measure, image: ufl.Measure) -> Support:
    """Equal values on two sets of boundary facets that a translation maps onto each other.

    Give one condition for each periodic direction. `solve` finds the translation, and checks that
    the two sides have the same mesh. The unknown itself is periodic, so put a mean strain or
    gradient in the load.

    Args:
        region, image: `ds` with the tags of the two sets, in either order.

    Raises:
        InputError: here or from `solve`, if a set is not on the boundary, or if the two do not
            match.

    Example:
        from dolfinx_ddgoal.gallery.regions import boundary_measure, plane

        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        W = fem.functionspace(square, ("Lagrange", 2))
        T, w, x = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(square)
        k = ufl.conditional(x[0] < 0.5, 1.0, 10.0)
        conduction = k * ufl.dot(ufl.grad(T), ufl.grad(w)) * ufl.dx
        unit_gradient = -k * w.dx(0) * ufl.dx
        left, right = (boundary_measure(square, plane(0, side)) for side in (0, 1))
        tied = ddg.supports.periodic(left, right)
        print(ddg.solve(conduction, unit_gradient, unit_gradient, bcs=[tied]))
    """
    for measure in region, image:
        if not isinstance(measure, ufl.Measure) or measure.integral_type() != "exterior_facet":
            raise InputError(
                "A periodic condition pairs two sets of boundary facets. Pass two measures, as in "
                "`ddg.supports.periodic(ds(LEFT), ds(RIGHT))`."
            )
    return Periodic(region, image)


def sliding(
    region: ufl.Measure, direction: Sequence[float] | np.ndarray | ufl.core.expr.Expr | None = None
) -> Support:
    """A frictionless support: no motion along one direction, and no force across it.

    It pulls as well as pushes. Several may act on one face, beside any `DirichletBC`.

    Args:
        region: `ds` with the tags of one or more faces.
        direction: a vector, or a UFL polynomial in `x` of degree 2 or less. Its length does not
            matter. By default each face gets the normal of its plane, or the radius of its circle,
            cylinder or sphere.

    Raises:
        InputError: here or from `solve`, if the region is not on the boundary, or if a face has
            no evident direction.
        UnsupportedError: from `solve`, if the direction is no such polynomial, or vanishes.

    Example:
        from dolfinx_ddgoal.gallery.regions import boundary_measure, plane

        plate = ddg.gallery.holed_plate()
        edges = [ddg.supports.sliding(boundary_measure(plate.msh, plane(k, 0))) for k in (0, 1)]
        print(ddg.solve(plate.a, plate.L, plate.L, bcs=edges))
    """
    if not isinstance(region, ufl.Measure) or region.integral_type() != "exterior_facet":
        raise InputError(
            "A sliding support acts on boundary facets. Pass a measure, as in "
            "`ddg.supports.sliding(ds(FACE))`."
        )
    if direction is None or isinstance(direction, ufl.core.expr.Expr):
        return Sliding(region, direction)
    try:
        parts = [c if isinstance(c, ufl.core.expr.Expr) else float(c) for c in direction]
        return Sliding(region, ufl.as_vector(parts))
    except (TypeError, ValueError, IndexError, AssertionError):
        raise InputError(
            f"direction={direction!r} is not a vector. Pass its components, as in (0, 0, 1)."
        ) from None
