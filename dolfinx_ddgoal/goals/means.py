"""Means over a region of the mesh, or in a gauge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.goals import wording
from dolfinx_ddgoal.goals.arguments import as_point, checked_radius, index_in, unit_vector
from dolfinx_ddgoal.goals.gauges.balls import Gauge, SurfaceGauge, Weight
from dolfinx_ddgoal.goals.gauges.corners import weight_with_notes
from dolfinx_ddgoal.goals.gauges.reading import InGauge
from dolfinx_ddgoal.goals.protocol import Enclosure, Goal, LinearGoal, Stress, StressMark
from dolfinx_ddgoal.goals.virtual_work import measure_of, revolved_measure
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.reader.mesh.simplices import Simplices, read_roughly
from dolfinx_ddgoal.reader.ufl.derived import derived

ON_SURFACE = "The gradient along it is a weighted mean, and the load gives the rest"


def near(point: Sequence[float], radius: float) -> Gauge:
    """A gauge: a small region around a point, which the mesh need not know.

    A mean in it is a weighted one. The weight is non-negative and zero outside the ball, so the
    mean lies between the least and the greatest value there.

    Args:
        point: inside the body, or on its surface.
        radius: in the units of the mesh.

    Example:
        gauge = ddg.goals.near((50, 50), 5)
        goal = ddg.goals.mean_stress(sigma(v), gauge, (0, 0))
        print(ddg.solve(a, L, goal, bcs=bcs))
    """
    return Gauge(_point(point), checked_radius(radius))


def on_surface(point: Sequence[float], radius: float) -> Gauge:
    """A gauge glued to a free or loaded surface. It serves wherever `near` does.

    It reads the strain along the surface, and the load gives the rest of the tensor. That is the
    value at the point to second order in the radius, so it can be far larger than a ball, and is
    far cheaper to certify. On a plane of symmetry it is mirrored.

    Args:
        point: on the surface, and not on a support.
        radius: in the units of the mesh, such as a tenth of a fillet's.

    Example:
        gauge = ddg.goals.on_surface((50, 0), 5)
        goal = ddg.goals.mean_stress(sigma(v), gauge, (0, 0))
        print(ddg.solve(a, L, goal, bcs=bcs))
    """
    return SurfaceGauge(_point(point), checked_radius(radius))


def mean(expression: Any, region: ufl.Measure | Gauge) -> ufl.Form | Goal:
    """The mean of a scalar over a region: its integral, divided by the region's measure.

    Args:
        expression: a scalar that is linear in the test function, or affine in `u`.
        region: cells, boundary facets, inner facets, or a gauge. On inner facets the two sides
            are averaged.

    Returns:
        A plain form, unless the region is a gauge.

    Raises:
        InputError: the expression is not a scalar, or nothing has the region's tag.

    Example:
        goal = ddg.goals.mean(ufl.div(v), ufl.dx)
        print(ddg.solve(a, L, goal, bcs=bcs))
    """
    return _mean(expression, region, wording.UNNAMED)


def mean_displacement(
    v: Any, region: ufl.Measure | Gauge, direction: int | Sequence[float] | None = None
) -> ufl.Form | Goal:
    """The mean of one component of the displacement, or of a scalar unknown.

    Args:
        v: the displacement.
        region: cells, facets or a gauge.
        direction: an axis, or a vector, whose length does not matter. `None` for a scalar unknown.

    Example:
        goal = ddg.goals.mean_displacement(v, ds(TIP), 1)
        print(ddg.solve(a, L, goal, bcs=bcs))
    """
    unit = unit_vector(direction, _shape(v))
    what = f"the displacement along {wording.direction(unit)}" if len(unit) > 1 else "the solution"
    return _mean(ufl.dot(v, ufl.as_vector(unit.tolist())) if v.ufl_shape else v, region, what)


def mean_strain(v: Any, region: ufl.Measure | Gauge, component: tuple[int, int]) -> ufl.Form | Goal:
    """The mean of one component of the strain tensor sym(grad(v)).

    Args:
        v: the displacement.
        region: cells, or a gauge.
        component: such as `(0, 0)` for xx. The engineering shear strain is twice `(0, 1)`.

    Example:
        goal = ddg.goals.mean_strain(v, ufl.dx, (0, 1))
        print(ddg.solve(a, L, goal, bcs=bcs))
    """
    if len(_shape(v)) != 1:
        raise InputError("A scalar has no strain. Use `mean(v.dx(i), region)` for its gradient.")
    i, j = index_in(component, v.ufl_shape * 2)
    return _mean((v[i].dx(j) + v[j].dx(i)) / 2, region, f"the strain ε_{'xyz'[i]}{'xyz'[j]}")


def mean_stress(
    stress: Any, region: ufl.Measure | Gauge, component: int | tuple[int, int]
) -> ufl.Form | Goal:
    """The mean of one component of a stress.

    Args:
        stress: your own expression, such as `sigma(v)`. If it has a thermal or other initial part,
            write it with the Function passed as `u=`.
        region: cells, or a gauge.
        component: such as `(0, 0)` for xx, or one index for a Voigt vector or a flux.

    Example:
        goal = ddg.goals.mean_stress(sigma(v), ufl.dx, (0, 1))
        print(ddg.solve(a, L, goal, bcs=bcs))
    """
    if not isinstance(stress, ufl.core.expr.Expr):
        raise InputError("The stress is not a UFL expression. Pass `sigma(v)`, not `sigma`.")
    entry = stress[index_in(component, stress.ufl_shape)]
    if (domain := ufl.domain.extract_unique_domain(entry)) is not None:
        mark = StressMark(domain, 1.0)
        mark.stress = Stress([entry], region, is_deviator=False)
        entry = mark * entry
    what = f"the component {component} of the " + ("stress" if stress.ufl_shape[1:] else "vector")
    return _mean(entry, region, what)


def _mean(expression: Any, region: Any, what: str) -> ufl.Form | Goal:
    if (
        not isinstance(expression, ufl.core.expr.Expr)
        or expression.ufl_shape
        or expression.ufl_free_indices
    ):
        raise InputError("A mean is that of a scalar UFL expression. Pick one component.")
    (column,) = mean_columns([expression], region)
    if isinstance(column, InGauge):
        return GaugeMean(column, words=what)
    return wording.worded(column, f"the mean of {what} over {wording.region(region)}")


def mean_columns(expressions: Sequence[Any], region: Any) -> tuple[ufl.Form | InGauge, ...]:
    """The means of some scalars, as the reader takes them. Collective."""
    domains = [ufl.domain.extract_unique_domain(expression) for expression in expressions]
    if any(domain is None for domain in domains):
        raise InputError("The expression does not depend on the solution. Write it with `v`.")
    if isinstance(region, Gauge):
        # On the surface, data are the limits from inside the cells, but only a facet has a normal.
        on_facets = isinstance(region, SurfaceGauge) and any(
            ufl.algorithms.extract_type(own, ufl.FacetNormal) for own in expressions
        )
        return tuple(
            InGauge(own * (ufl.ds if on_facets else ufl.dx), region) for own in expressions
        )
    if not isinstance(region, ufl.Measure):
        raise InputError(
            f"The region is a {type(region).__name__}. Pass a measure, such as dx(1) or ds(2), or "
            "a gauge, `ddg.goals.near(point, radius)`."
        )
    msh = Mesh(domains[0].ufl_cargo(), domains[0])
    size = derived(_size(region, read_roughly(msh)), msh, partial(_size, region))
    if region.integral_type() == "interior_facet":
        expressions = [ufl.avg(expression) for expression in expressions]
    return tuple(expression / size * region for expression in expressions)


@dataclass(frozen=True, eq=False, repr=False)
class GaugeMean(LinearGoal):
    """What a mean in a gauge returns."""

    weight: Weight | None = None

    def __repr__(self) -> str:
        return f"<a mean in {self.form.gauge}>"

    def prepare(self, model: Model, columns: range) -> tuple[Model, Goal]:
        """The reader has refined the mesh, and fixed the weight."""
        return model, replace(self, weight=weight_with_notes(model, [self.form]))

    def enclose(self, certificate: Certificate, columns: range) -> Enclosure:
        """The paper's interval, with the notes on the gauge."""
        assert self.weight is not None
        return replace(super().enclose(certificate, columns), notes=self.weight.notes)

    def describe(self, lower: float, upper: float) -> tuple[tuple[str, str], ...]:
        """Where the weight lies."""
        assert self.weight is not None
        what = "a weighted mean, between the least and the greatest value in the gauge"
        if isinstance(self.form.gauge, SurfaceGauge):
            what = f"a weighted mean on the surface. {ON_SURFACE}"
        return (("goal", f"{self.words}, as {what}. {self.weight.sentence}"),)


def _size(region: ufl.Measure, simplices: Simplices) -> Any:
    """What an integrand is divided by to give its mean, by true volume or area. Collective."""
    if simplices.axis is None:
        return fem.Constant(simplices.mesh, measure_of(region, simplices))
    return fem.Constant(simplices.mesh, revolved_measure(region, simplices)) / simplices.r


def _point(given: Any) -> tuple[float, ...]:
    if (x := as_point(given)) is None:
        raise InputError(f"The point is {given!r}. Pass its 2 or 3 coordinates, such as (0, 1).")
    return tuple(x.tolist())


def _shape(v: Any) -> tuple[int, ...]:
    if not isinstance(v, ufl.core.expr.Expr):
        raise InputError(
            f"The displacement is a {type(v).__name__}. Pass the test function, the trial "
            "function, or the Function given as `u=`."
        )
    return v.ufl_shape
