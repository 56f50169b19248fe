"""Guaranteed intervals for quantities of interest computed with dolfinx."""

from dolfinx_ddgoal import compat

compat.require_supported_dolfinx()

from dolfinx_ddgoal.api import solve, solve_goals  # noqa: E402
from dolfinx_ddgoal.errors import (  # noqa: E402
    CertificationError,
    DDGoalError,
    InputError,
    UnsupportedError,
)
from dolfinx_ddgoal.result import Result  # noqa: E402

__all__ = [
    "CertificationError",
    "DDGoalError",
    "InputError",
    "Result",
    "UnsupportedError",
    "solve",
    "solve_goals",
]
