"""Supports that a `DirichletBC` cannot state. They go in `bcs`, beside any `DirichletBC`."""

import ufl

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.reader.supports.conditions import Support
from dolfinx_ddgoal.reader.supports.periodic import Periodic

__all__ = ["periodic"]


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
