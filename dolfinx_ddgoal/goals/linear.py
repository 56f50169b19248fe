"""Goals that are linear in the solution: means, reactions and the compliance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.model import measure_of, virtual_work


def mean(expression: Any, region: ufl.Measure) -> ufl.Form:
    """The mean of a scalar over a region: its integral, divided by the region's measure.

    Args:
        expression: a scalar that is linear in the test function, or affine in `u`.
        region: cells, boundary facets or inner facets. On inner facets the two sides are averaged.

    Raises:
        InputError: the expression is not a scalar, or nothing has the region's tag.
    """
    if not isinstance(expression, ufl.core.expr.Expr) or expression.ufl_shape:
        raise InputError("A mean is that of a scalar UFL expression. Pick one component.")
    domain = ufl.domain.extract_unique_domain(expression)
    if domain is None:
        raise InputError("The expression does not depend on the solution. Write it with `v`.")
    msh = Mesh(domain.ufl_cargo(), domain)
    size = fem.Constant(msh, measure_of(msh, _checked(region)))
    if region.integral_type() == "interior_facet":
        expression = ufl.avg(expression)
    return expression / size * region


def mean_displacement(
    v: Any, region: ufl.Measure, direction: int | Sequence[float] | None = None
) -> ufl.Form:
    """The mean of one component of the displacement, or of a scalar unknown.

    Args:
        v: the displacement.
        region: cells or facets.
        direction: an axis, or a vector, whose length does not matter. `None` for a scalar unknown.
    """
    unit = _unit(direction, _shape(v))
    return mean(ufl.dot(v, ufl.as_vector(unit.tolist())) if v.ufl_shape else v, region)


def mean_strain(v: Any, region: ufl.Measure, component: tuple[int, int]) -> ufl.Form:
    """The mean of one component of the strain tensor sym(grad(v)).

    Args:
        v: the displacement.
        region: cells.
        component: such as `(0, 0)` for xx. The engineering shear strain is twice `(0, 1)`.
    """
    if len(_shape(v)) != 1:
        raise InputError("A scalar has no strain. Use `mean(v.dx(i), region)` for its gradient.")
    i, j = _index(component, v.ufl_shape * 2)
    return mean((v[i].dx(j) + v[j].dx(i)) / 2, region)


def mean_stress(stress: Any, region: ufl.Measure, component: int | tuple[int, int]) -> ufl.Form:
    """The mean of one component of a stress.

    Args:
        stress: your own expression, such as `sigma(v)`. If it has a thermal or other initial part,
            write it with the Function passed as `u=`.
        region: cells.
        component: such as `(0, 0)` for xx, or one index for a Voigt vector or a flux.
    """
    if not isinstance(stress, ufl.core.expr.Expr):
        raise InputError("The stress is not a UFL expression. Pass `sigma(v)`, not `sigma`.")
    return mean(stress[_index(component, stress.ufl_shape)], region)


def reaction(
    a: ufl.Form,
    L: ufl.Form,
    u: fem.Function,
    support: ufl.Measure,
    direction: int | Sequence[float] | None = None,
    *,
    bcs: Sequence[fem.DirichletBC],
) -> ufl.Form:
    """The total force that a support exerts on the body, by virtual work.

    It is a(u, w) − L(w), where w is the unit direction on this support and zero on the others. For
    diffusion it is the flux that enters through the support.

    Args:
        a: the bilinear form.
        L: the load.
        u: the Function that you pass to `solve` as `u=`.
        support: its facets, such as `ds(1)`.
        direction: an axis, or a vector, whose length does not matter. `None` for a scalar unknown.
        bcs: all the Dirichlet conditions of the problem.

    Raises:
        InputError: no condition holds these facets in that direction.
        UnsupportedError: they touch another support in that direction, so that the force has no
            bounded share on each.
    """
    if not isinstance(u, fem.Function):
        raise InputError("A reaction is affine in the solution. Pass the Function given as `u=`.")
    return virtual_work(a, L, u, bcs, _checked(support), _unit(direction, u.ufl_shape))


def compliance(L: ufl.Form) -> ufl.Form:
    """The work of the load, L(u). With supports at rest, it is twice the strain energy."""
    return L


def _checked(region: Any) -> ufl.Measure:
    if not isinstance(region, ufl.Measure):
        raise InputError(
            f"The region is a {type(region).__name__}. Pass a measure, such as dx(1) or ds(2)."
        )
    return region


def _shape(v: Any) -> tuple[int, ...]:
    if not isinstance(v, ufl.core.expr.Expr):
        raise InputError(
            f"The displacement is a {type(v).__name__}. Pass the test function, the trial "
            "function, or the Function given as `u=`."
        )
    return v.ufl_shape


def _unit(direction: int | Sequence[float] | None, shape: tuple[int, ...]) -> np.ndarray:
    if not shape:
        if direction is not None:
            raise InputError("A scalar unknown has no direction. Leave it out.")
        return np.ones(1)
    if isinstance(direction, int | np.integer):
        return np.eye(shape[0])[_index(direction, shape)]
    try:
        vector = np.asarray(direction, dtype=float)
    except (TypeError, ValueError):
        vector = np.zeros(shape)
    if vector.shape != shape or not 0 < np.linalg.norm(vector) < np.inf:
        raise InputError(
            f"The direction is {direction}. Pass an axis, or a non-zero vector of shape {shape}."
        )
    return vector / np.linalg.norm(vector)


def _index(component: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    index = tuple(np.atleast_1d(component).tolist())
    if index not in set(np.ndindex(shape)):
        raise InputError(f"There is no component {component} in shape {shape}. Count from 0.")
    return tuple(map(int, index))
