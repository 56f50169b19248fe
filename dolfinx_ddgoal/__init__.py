"""Guaranteed intervals for quantities of interest computed with dolfinx."""

from dolfinx_ddgoal import compat

compat.require_supported_dolfinx()

# ruff: noqa: E402
from dolfinx_ddgoal import gallery, goals, loads, supports
from dolfinx_ddgoal.api import solve, solve_cases, solve_goals
from dolfinx_ddgoal.bounds.records import Checks, ErrorSplit, Iteration, Step
from dolfinx_ddgoal.errors import CertificationError, DDGoalError, InputError, UnsupportedError
from dolfinx_ddgoal.presentation.plots.panels import (
    plot_error_map,
    plot_interval,
    plot_iterations,
    plot_subdomains,
)
from dolfinx_ddgoal.repair import mend
from dolfinx_ddgoal.result import Result, ResultNumbers, load, plot_model, plot_stress, report
from dolfinx_ddgoal.stages import EnergyBound, LinearSolution, energy_error, solve_linear
from dolfinx_ddgoal.version import __version__ as __version__

__all__ = [
    "CertificationError",
    "Checks",
    "DDGoalError",
    "EnergyBound",
    "ErrorSplit",
    "InputError",
    "Iteration",
    "LinearSolution",
    "Result",
    "ResultNumbers",
    "Step",
    "UnsupportedError",
    "energy_error",
    "gallery",
    "goals",
    "load",
    "loads",
    "mend",
    "plot_error_map",
    "plot_interval",
    "plot_iterations",
    "plot_model",
    "plot_stress",
    "plot_subdomains",
    "report",
    "solve",
    "solve_cases",
    "solve_goals",
    "solve_linear",
    "supports",
]
