"""Checks the points, directions, components and σ_zz that goals are given."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl

from dolfinx_ddgoal.errors import InputError


def as_point(given: Any) -> np.ndarray | None:
    """2 or 3 finite coordinates, or `None` if it is anything else."""
    try:
        x = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        return None
    return x if x.shape in ((2,), (3,)) and np.isfinite(x).all() else None


def checked_radius(radius: Any) -> float:
    """That of a gauge."""
    if isinstance(radius, bool) or not isinstance(radius, Real) or not 0 < float(radius) < 1e150:
        raise InputError(
            f"The radius is {radius!r}. Pass a positive length. The energy bounds no value at a "
            "point, but a small gauge comes close to one."
        )
    return float(radius)


def checked_zz(out_of_plane: Any, shape: tuple[int, ...]) -> Any:
    """σ_zz of a 2×2 stress, as a float or a UFL scalar. Any other shape takes and gives `None`."""
    if shape != (2, 2):
        if out_of_plane is not None:
            raise InputError("out_of_plane is only for a 2×2 stress. Leave it out.")
        return None
    if out_of_plane is None:
        raise InputError(
            "A 2×2 stress leaves σ_zz open. Pass out_of_plane=0 in plane stress, or an expression "
            "such as out_of_plane=nu * ufl.tr(sigma(v)) in plane strain."
        )
    if isinstance(out_of_plane, Real) and not isinstance(out_of_plane, bool):
        return float(out_of_plane)
    if not isinstance(out_of_plane, ufl.core.expr.Expr) or (
        out_of_plane.ufl_shape or out_of_plane.ufl_free_indices
    ):
        raise InputError("out_of_plane is σ_zz. Pass a number or a scalar UFL expression.")
    return out_of_plane


def unit_vector(direction: int | Sequence[float] | None, shape: tuple[int, ...]) -> np.ndarray:
    """From an axis or a vector. A scalar has no direction, and gets 1."""
    if not shape:
        if direction is not None:
            raise InputError("A scalar unknown has no direction. Leave it out.")
        return np.ones(1)
    if isinstance(direction, int | np.integer):
        return np.eye(shape[0])[index_in(direction, shape)]
    try:
        vector = np.asarray(direction, dtype=float)
    except (TypeError, ValueError):
        vector = np.zeros(shape)
    if vector.shape != shape or not 0 < np.linalg.norm(vector) < np.inf:
        raise InputError(
            f"The direction is {direction}. Pass an axis, or a non-zero vector of shape {shape}."
        )
    return vector / np.linalg.norm(vector)


def index_in(component: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """A component of a tensor of that shape, as a tuple."""
    index = tuple(np.atleast_1d(component).tolist())
    if index not in set(np.ndindex(shape)):
        raise InputError(f"There is no component {component} in shape {shape}. Count from 0.")
    return tuple(map(int, index))
