"""Results, from a solve or from a folder, and what shows their model."""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.presentation.io.record_file import read_record
from dolfinx_ddgoal.presentation.plots.model import draw_model
from dolfinx_ddgoal.presentation.plots.panels import VIEW, axes_for
from dolfinx_ddgoal.presentation.plots.stress import draw_stress
from dolfinx_ddgoal.presentation.record import numbers_of
from dolfinx_ddgoal.presentation.report.findings import ONLY_CASE
from dolfinx_ddgoal.presentation.report.verdict import Limits
from dolfinx_ddgoal.presentation.results import Result, ResultNumbers, write_report
from dolfinx_ddgoal.presentation.scene import subject_of
from dolfinx_ddgoal.presentation.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Result", "ResultNumbers", "load", "plot_model", "plot_stress", "report"]


def load(folder: str | PathLike[str]) -> ResultNumbers:
    """The numbers of a saved result. They print and plot. Not collective.

    Args:
        folder: what `Result.save` was given, or the path of the `result.json` in it.

    Raises:
        InputError: the file is missing or damaged, or is not a saved result.
        UnsupportedError: a later version wrote it, in a format that this one does not know.

    Example:
        result.save("plate")
        print(ddg.load("plate").upper)
    """
    return ResultNumbers(**numbers_of(read_record(folder)))


def report(
    results: Mapping[str, Result] | Mapping[str, Mapping[str, Result]],
    path: str | PathLike[str],
    *,
    title: str | None = None,
    units: str | None = None,
    limits: Limits | None = None,
) -> None:
    """Write one HTML file for a reviewer. It needs no network, and prints well. Collective.

    It opens with the verdict. Then come the caveats and notes, each goal in each load case, the
    loads and reactions, the model as read, the computed fields, the convergence, the self-checks,
    and the versions and options. The pictures are of the worst cases, and need matplotlib.

    Args:
        results: what `solve_goals` or `solve_cases` returned, or some of it.
        path: the file. Its folder is made if it is missing.
        title, units: texts for the head of the page. No number is converted.
        limits: by a goal's name, its allowed size, or the pair of its lowest and highest values,
            of which one may be `None`. A result passes if its interval, widened by `shape_error`,
            is all within, and fails if it is all beyond. Otherwise, or if it has a caveat, it is
            undecided.

    Raises:
        DDGoalError: on every rank, if an argument is wrong, or if the file cannot be written. An
            earlier one stays whole.

    Example:
        results = ddg.solve_goals(a, L, {"deflection": v[1] / height * ds(TIP)}, bcs=bcs)
        ddg.report(results, "report.html", units="N, mm", limits={"deflection": 2})
    """
    cases: Any = {ONLY_CASE: results}
    if isinstance(results, Mapping) and any(isinstance(own, Mapping) for own in results.values()):
        cases = results
    if not all(isinstance(own, Mapping) and own for own in cases.values()):
        raise InputError(
            "results must be the dict that `solve_goals` or `solve_cases` returned, with at least "
            "one goal in each case. For what `solve` returned, call result.report(path)."
        )
    write_report(cases, path, title, units, limits)


def plot_model(
    result: Result, ax: "Axes | None" = None, *, view: tuple[float, float] = VIEW
) -> "Axes":
    """Draw the model as it was read. Collective; rank 0 draws.

    It shows the bodies, materials, supports, springs, pins, loads and the goal's region. A wedge
    points along each fixed component. In 3D, what the part hides is faint.

    Args:
        result: as `solve` returned it.
        ax: plain axes, also in 3D. By default those of a new figure.
        view: in 3D, the elevation and the azimuth of the eye, in degrees; by default (25, -55).

    Example:
        ddg.plot_model(result).figure.savefig("model.png")
    """
    subject = subject_of(result)
    with together(subject.scene.comm):
        ax = axes_for(result, ax, (7.5, 6))
        draw_model(ax, {printable(result.name): subject}, view)
    return ax


def plot_stress(
    result: Result, ax: "Axes | None" = None, *, view: tuple[float, float] = VIEW
) -> "Axes":
    """Draw the computed von Mises stress, or the flux's length. Collective; rank 0 draws.

    The peak and the goal's gauge are marked. For `goals.peak_stress` the stress is the one that
    you gave. For other goals it is the material's, with σ_zz taken as 0 in 2D.

    Args:
        result, ax, view: as for `plot_model`.

    Example:
        ddg.plot_stress(result).figure.savefig("stress.png")
    """
    subject = subject_of(result)
    with together(subject.scene.comm):
        ax = axes_for(result, ax, (7.5, 6))
        draw_stress(ax, {printable(result.name): (result, subject)}, view)
    return ax
