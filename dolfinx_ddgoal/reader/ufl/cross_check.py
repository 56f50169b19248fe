"""Checks each reading against UFL's own evaluator, which shares no algebra with ours.

Both act on random test and trial functions at a random point. Two different polynomials agree
there with probability zero, so one point checks all the factors of an integrand.
"""

from collections.abc import Mapping
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np
import ufl.classes as uc
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_post_traversal
from ufl.utils.stacks import StackDict

from dolfinx_ddgoal.enclosure.patches import Patches
from dolfinx_ddgoal.enclosure.piecewise import Piecewise
from dolfinx_ddgoal.errors import CertificationError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.ufl.interpreter import Factors, Unknown
from dolfinx_ddgoal.reader.ufl.terminals import Batch

# Far above round-off, and far below the effect of a misread term.
TOLERANCE = 1e-8
# Above the round-off in the data, and in a Function's derivatives.
DISTURBANCE = 1e-11
# UFL evaluates a shared subexpression anew at each use. This many steps take it about 0.3 s.
MAX_STEPS = 300_000


def cross_check(
    integrand: Any, batch: Batch, unknowns: Mapping[int, Unknown], factors: Factors
) -> None:
    """Raise unless `factors` are those of the integrand, in one entity of the batch."""
    if any(not f.is_known or not np.isfinite(f.values).all() for f in factors.values()):
        return  # There will be a caveat or a refusal anyway.
    if _steps(integrand) > MAX_STEPS:
        return
    rng = np.random.default_rng(0)
    row = int(rng.integers(len(batch.pieces)))
    entity, point = batch[row : row + 1], rng.dirichlet(np.full(batch.domain.dim + 1, 4.0))

    @cache
    def drawn(argument: int, component: int, *axes: int) -> float:
        return rng.uniform(1, 2) if all(axis < batch.domain.mesh_dim for axis in axes) else 0.0

    def symbol(argument: int, component: int, axes: tuple[int, ...]) -> float:
        # Derivatives commute, and UFL lists them in the opposite order.
        return drawn(argument, component, *sorted(axes))

    def unknown(shape: tuple[int, ...], role: Unknown, axes: tuple[int, ...]) -> Floats:
        values = [symbol(role.argument, role.component + k, axes) for k in range(prod(shape))]
        return np.reshape(values, shape)

    def data(terminal: Any, share: float, axes: tuple[int, ...]) -> Floats:
        if isinstance(terminal, uc.Constant):
            values = np.reshape(terminal.value, terminal.ufl_shape)
        else:
            scalars = entity.evaluate(terminal, len(axes))
            for axis in reversed(axes):
                scalars = scalars[..., axis]
            values = np.reshape([_at(scalar, 0, point) for scalar in scalars.flat], scalars.shape)
        size = np.abs(values).max()
        if isinstance(terminal, uc.Coefficient):
            steepest = np.abs(Geometry.of(entity.pieces.x).inverse).max()
            size = np.abs((entity.dofs | entity.fields)[terminal.count()]).max() * steepest ** len(
                axes
            )
        return np.asarray(values + share * size * rng.normal(size=values.shape))

    def by_ufl(share: float) -> float:
        """The integrand, with its data disturbed by that share of their size."""
        mapping: dict[Any, Any] = {}
        x: tuple[float, ...] = ()
        kinds = (uc.FormArgument, uc.GeometricQuantity, uc.Constant)
        for terminal in extract_type(integrand, kinds):
            if isinstance(terminal, uc.SpatialCoordinate):
                x = tuple(data(terminal, share, ()).tolist())
            elif isinstance(terminal, uc.Constant):
                mapping[terminal] = data(terminal, share, ()).tolist()
            elif isinstance(terminal, uc.Argument):
                role = Unknown(terminal.number())
                mapping[terminal] = _for_ufl(partial(unknown, terminal.ufl_shape, role))
            elif isinstance(terminal, uc.Coefficient) and terminal.count() in unknowns:
                role = unknowns[terminal.count()]
                mapping[terminal] = _for_ufl(partial(unknown, terminal.ufl_shape, role))
            else:
                mapping[terminal] = _for_ufl(partial(data, terminal, share))
        try:
            return float(integrand.evaluate(x, mapping, (), StackDict()))
        except (ArithmeticError, RecursionError, TypeError, ValueError):
            return np.nan  # UFL evaluates neither every operator, nor a harmless overflow.

    expected = by_ufl(0.0)
    found = size = truncations = 0.0
    for symbols, factor in factors.items():
        weight = prod(symbol(s.argument, s.component, s.axes) for s in symbols)
        found, size = found + weight * _at(factor, row, point), size + weight * factor.size
        truncations += weight * float(factor.margin.max())
    # Terms that cancel, as in T − T₀ at the reference temperature, leave only their round-off.
    gap = abs(found - expected) - truncations
    if gap > TOLERANCE * max(size, abs(found)) and not any(
        abs(by_ufl(DISTURBANCE) - expected) > gap for _ in range(3)
    ):
        raise CertificationError(
            f"The integrand {messages.term(integrand)} was read as {found:.9g} where UFL "
            f"evaluates it to {expected:.9g}. Write the term in another way, and please report it."
        )


def _steps(integrand: Any) -> int:
    """A bound on the number of nodes that UFL's evaluator visits."""
    known: dict[Any, int] = {}
    for node in unique_post_traversal(integrand):
        steps = [known[operand] for operand in node.ufl_operands]
        count = max(steps) if isinstance(node, uc.ListTensor) else sum(steps)
        known[node] = 1 + count * (node.dimension() if isinstance(node, uc.IndexSum) else 1)
    return known[integrand]


def _for_ufl(values: Any) -> Any:
    """A terminal as UFL's evaluator calls it, with the axes of the derivative if there is one."""
    known = cache(lambda axes: values(axes).tolist())
    return lambda _, axes=(): known(tuple(axes))


def _at(scalar: Piecewise, row: int, point: Floats) -> float:
    if scalar.exact is not None:
        patch = Patches(scalar.domain.dim, np.array([row]))
        return float(patch.values(scalar.exact, point[None], {})[0, 0])
    values = scalar.values[row if len(scalar.values) > 1 else 0]
    return float(
        values[0] + polynomials.lagrange(scalar.degree, point[None])[0] @ (values - values[0])
    )
