"""A result in four panels. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from dolfinx_ddgoal.compat import optional
from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.presentation import rounding
from dolfinx_ddgoal.presentation.plots.canvas import Canvas
from dolfinx_ddgoal.presentation.plots.shapes import gathered
from dolfinx_ddgoal.presentation.record import Record, RecordWithFields
from dolfinx_ddgoal.presentation.scene import subject_of
from dolfinx_ddgoal.presentation.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot", "plot_error_map", "plot_interval", "plot_iterations", "plot_subdomains"]

_COLOURS = {"forward": "tab:blue", "adjoint": "tab:orange"}
_MAX_BARS = 20
VIEW = (25.0, -55.0)


def plot(result: Record) -> "Figure":
    """All panels in one figure. With fields there is the error map too, and it is collective.

    Only rank 0 has the error map. On the other ranks the figure's `savefig` does nothing, so
    that `result.plot().savefig(path)` is right under MPI as well.
    """
    if isinstance(result, RecordWithFields):
        figure = _figure(result, (11, 8.5))
        *axes, last = figure.subplots(2, 2).flat
        plot_error_map(result, last)
    else:
        figure = _figure(result, (15, 4.5))
        axes = list(figure.subplots(1, 3))
    for panel, ax in zip((plot_interval, plot_iterations, plot_subdomains), axes, strict=True):
        panel(result, ax)
    status = "guaranteed" if result.guaranteed else "NOT guaranteed"
    interval = rounding.interval(result.lower, result.upper)
    figure.suptitle(f"{result.name} in {interval}, {status}", fontsize="x-large", parse_math=False)
    return figure


def plot_interval(result: Record, ax: "Axes | None" = None) -> "Axes":
    """Each step's interval and finite element value, against the number of dofs.

    When the width falls more than tenfold, the axis is the distance from the final centre, on a
    symmetric logarithmic scale.

    Example:
        ddg.plot_interval(result).set_ylabel("deflection in mm")
    """
    ax = axes_for(result, ax)
    dofs, lower, upper, fe_value = np.array(
        [(step.num_dofs, step.lower, step.upper, step.fe_value) for step in result.steps]
    ).T
    # Widths that fall by orders of magnitude show only as logarithms of the distance to the end.
    zoom = 0 < 10 * result.half_width < np.max(upper - lower) / 2
    origin = result.value if zoom else 0.0
    if zoom:
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(result.half_width)))
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.axhspan(result.lower - origin, result.upper - origin, color="0.85", label="result")
    ax.vlines(dofs, lower - origin, upper - origin, color="black", label="interval")
    ax.plot([dofs, dofs], [lower - origin, upper - origin], "_", color="black")
    ax.plot(dofs, fe_value - origin, "o", color="tab:red", ms=4, label="finite element value")
    if dofs.max() > 3 * dofs.min():
        ax.set_xscale("log")
        ax.locator_params("x", subs=(1, 3))
        ax.tick_params("x", which="minor", labelbottom=False)
    elif len(dofs) == 1:
        ax.set_xticks(dofs)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.use_sticky_edges = False
    ax.margins(0.08, 0.15)
    label = printable(result.name) + " less the centre of the result" * int(zoom)
    ax.set_ylabel(label, parse_math=False)
    ax.set(title="Interval by step", xlabel="degrees of freedom")
    ax.legend(fontsize="small")
    return ax


def plot_iterations(result: Record, ax: "Axes | None" = None) -> "Axes":
    """The solver's and the discretisation's error of both problems, on the last mesh.

    Dots are √(r·z). Dashed lines are the final discretisation errors, and diamonds mark the
    iterations at which they were computed.

    Example:
        ddg.plot_iterations(ddg.solve(a, L, deflection, bcs=bcs, subdomains=4))
    """
    ax = axes_for(result, ax)
    problems = {
        "forward": ("", result.forward_error),
        "adjoint": ("adjoint_", result.adjoint_error),
    }
    drawn = []
    for problem, (prefix, error) in problems.items():
        solver, discretization = (
            np.array([getattr(entry, prefix + source) for entry in result.history], dtype=float)
            for source in ("solver", "discretization")
        )
        known = np.flatnonzero(np.isfinite(discretization))
        colour = _COLOURS[problem]
        ax.plot(solver, "o-", color=colour, ms=4, label=f"{problem}, solver")
        ax.plot(known, discretization[known], "D", color=colour, fillstyle="none")
        ax.axhline(error.discretization, ls="--", color=colour, label=f"{problem}, discretisation")
        drawn += [*solver, error.discretization]
    if any(0 < value < np.inf for value in drawn):
        ax.set_yscale("log", nonpositive="mask")
    ax.locator_params("x", integer=True, min_n_ticks=1)
    title = "Errors by iteration" + (", in the last step" if len(result.steps) > 1 else "")
    ax.set(title=title, xlabel="interface iteration", ylabel="energy norm")
    ax.legend(fontsize="small")
    return ax


def plot_subdomains(result: Record, ax: "Axes | None" = None) -> "Axes":
    """The shares η and η̃ of the subdomains in the discretisation error: the 20 largest, if more.

    Example:
        ddg.plot_subdomains(ddg.solve(a, L, deflection, bcs=bcs, subdomains=4))
    """
    ax = axes_for(result, ax)
    ranked = sorted(result.eta, key=lambda tag: -max(result.eta[tag], result.adjoint_eta[tag]))
    tags = sorted(ranked[:_MAX_BARS])
    places = np.arange(len(tags))
    for problem, shares, shift in (
        ("forward", result.eta, -0.2),
        ("adjoint", result.adjoint_eta, 0.2),
    ):
        heights = [shares[tag] for tag in tags]
        ax.bar(places + shift, heights, 0.4, color=_COLOURS[problem], label=problem)
    ax.set_xticks(places, [str(tag) for tag in tags], rotation=90 * (tags[-1] > 99))
    which = f" (the {_MAX_BARS} largest of {len(ranked):,})" if len(ranked) > len(tags) else ""
    ax.set(title="Discretisation error by subdomain", xlabel="subdomain" + which, ylabel="share η")
    ax.margins(y=0.15)
    ax.legend(fontsize="small", ncols=2, loc="upper right")
    return ax


def plot_error_map(
    result: RecordWithFields,
    ax: "Axes | None" = None,
    *,
    problem: Literal["both", "forward", "adjoint"] = "both",
    limits: tuple[float, float] | None = None,
    view: tuple[float, float] = VIEW,
) -> "Axes":
    """The error of each cell, with the outlines of the subdomains. Collective; rank 0 draws.

    In 3D it shows the surface, with the edges of the body in white.

    Args:
        result: what to draw.
        ax: plain axes, also in 3D, where the surface is drawn in parallel projection.
        problem: "forward" and "adjoint" show that problem's error in energy. "both" shows the root
            mean square of the cell's shares in the two, which is what refinement follows.
        limits: the ends of the logarithmic colour scale. By default, up to four decades.
        view: in 3D, the elevation and the azimuth of the eye, in degrees; by default (25, -55).

    Example:
        ddg.plot_error_map(result, problem="forward")
    """
    with together(result.u.function_space.mesh.comm):
        scene = subject_of(result).scene
        values, label = _cell_errors(result, problem)
        skin, surface = scene.skin()
        tags = gathered(scene.comm, scene.output.cell_values(result.subdomain)[skin.rows])
        values = gathered(scene.comm, values[skin.rows])
    ax = axes_for(result, ax)
    ax.set(title="Error by cell", aspect="equal")
    if scene.comm.rank > 0:
        return ax

    from matplotlib import cm, colors

    canvas = Canvas(ax, surface, view)
    if limits is None:
        positive = values[canvas.faces_the_eye & np.isfinite(values) & (values > 0)]
        top = float(positive.max()) if len(positive) else 1.0
        limits = float(np.clip(positive.min(initial=top), 1e-4 * top, 0.1 * top)), top
    scale = cm.ScalarMappable(colors.LogNorm(*limits), "viridis")
    canvas.paint(scale.to_rgba(np.maximum(values, limits[0]))[:, None], shaded=False)
    canvas.edges(tags)
    canvas.colour_bar(scale, label)
    ax.autoscale_view()
    if canvas.dim == 3:
        ax.set_axis_off()
    return ax


def _cell_errors(result: RecordWithFields, problem: str) -> tuple[Floats, str]:
    """The value of each of the scene's cells, and what it means. Collective."""
    cell_values = subject_of(result).scene.output.cell_values
    fields = {
        "forward": (cell_values(result.cell_error), result.forward_error.total),
        "adjoint": (cell_values(result.adjoint_cell_error), result.adjoint_error.total),
    }
    if problem in fields:
        return fields[problem][0], f"{problem} error"
    if problem != "both":
        raise InputError(f'problem must be "both", "forward" or "adjoint", not {problem!r}.')
    squares = [(values / (total or 1.0)) ** 2 for values, total in fields.values()]
    return np.sqrt(np.mean(squares, axis=0)), "share of the forward and adjoint errors"


def _figure(result: Record, size: tuple[float, float]) -> "Figure":
    figure = optional("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    if isinstance(result, RecordWithFields) and result.u.function_space.mesh.comm.rank > 0:
        # It would overwrite rank 0's file with a picture that lacks the map.
        figure.savefig = lambda *_, **__: None
    return figure


def axes_for(result: Record, ax: "Axes | None", size: tuple[float, float] = (6, 4.5)) -> "Axes":
    """The given axes, or those of a new figure."""
    return _figure(result, size).subplots() if ax is None else ax
