"""Pictures of a result."""

from dolfinx_ddgoal.presentation.plots.panels import (
    plot_error_map,
    plot_interval,
    plot_iterations,
    plot_subdomains,
)

__all__ = ["plot_error_map", "plot_interval", "plot_iterations", "plot_subdomains"]
