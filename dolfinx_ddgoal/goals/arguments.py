"""Checks the directions and the components that goals are given."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_ddgoal.errors import InputError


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
