"""Takes out of an axisymmetric model's data what its forms and the reader put in, for display."""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal.fem.axis import touches
from dolfinx_ddgoal.fem.cells import Load
from dolfinx_ddgoal.reader import Model

HIDDEN = "radial body forces beside it, and loads in cells at the axis, are not shown"


def ring_factor(model: Model) -> float:
    """2π if the weight of the stiffness is written as 2πr, and otherwise 1."""
    if model.axis is None:
        return 1.0
    in_cells = (own for own in model.problem.a.integrals() if own.integral_type() == "cell")
    products = [p for own in in_cells for p in _factors(own.integrand())]
    return 2 * np.pi if any(np.isclose(products, 2 * np.pi, rtol=1e-5)) else 1.0


def _factors(term: Any) -> Iterator[float]:
    """The constant factors of a sum's terms, and their products."""
    if isinstance(term, ufl.classes.Sum | ufl.classes.Conj):
        for operand in term.ufl_operands:
            yield from _factors(operand)
    elif isinstance(term, ufl.classes.Product):
        left, right = ([*_factors(operand)] for operand in term.ufl_operands)
        yield from (*left, *right, *(x * y for x in left for y in right))
    elif isinstance(term, ufl.classes.RealValue | fem.Constant) and not term.ufl_shape:
        yield float(term)


def as_stated(model: Model, load: Load) -> tuple[Load, bool]:
    """A load on the cells as read, and whether it lacks what `HIDDEN` says. Collective.

    The reader turns an initial stress's hoop part into a radial force, and all of it into forces
    and tractions in the cells at the axis. Those cannot be told from the user's.
    """
    if (axis := model.axis) is None:
        return load, False
    factor, is_stressed = ring_factor(model), load.prestress.any(axis=(1, 2, 3))
    load = load.map(lambda part: part / factor)
    if has_initial := model.comm.allreduce(bool(is_stressed.any()), MPI.LOR):
        at_axis = touches(axis.radius(model.cells.x))
        load.force[at_axis], load.traction[at_axis] = 0.0, 0.0
        if not axis.is_scalar:
            load.force[is_stressed, :, axis.radial] = 0.0
    return load, has_initial
