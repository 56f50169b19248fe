"""Chooses a report's pictures, and draws them. Collective."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

from mpi4py import MPI

from dolfinx_ddgoal.presentation.plots import panels
from dolfinx_ddgoal.presentation.plots.close_view import CloseView
from dolfinx_ddgoal.presentation.plots.deformation import draw_deformation
from dolfinx_ddgoal.presentation.plots.model import draw_model
from dolfinx_ddgoal.presentation.plots.stress import draw_stress
from dolfinx_ddgoal.presentation.record import Record
from dolfinx_ddgoal.presentation.report.findings import Finding, in_case
from dolfinx_ddgoal.presentation.report.markup import Picture
from dolfinx_ddgoal.presentation.scene import Subject, subject_of
from dolfinx_ddgoal.presentation.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FROM_BEHIND = (-panels.VIEW[0], panels.VIEW[1] + 180)
# In inches: a picture across the page, one of two on a line, and two panels.
_WHOLE, _HALF, _PAIR = (7.5, 4.5), (4.2, 4.0), (9.5, 3.2)


def pictures_of(
    findings: Sequence[Finding], cases: Sequence[str]
) -> dict[str | tuple[str, str], list[Picture]]:
    """Each goal in its worst case, and the whole part in these cases. See `Content.pictures`."""
    found: dict[str | tuple[str, str], list[Picture]] = {"model": [], "fields": []}
    for case in cases:
        results = {printable(f.name): f.results[case] for f in findings if case in f.results}
        named = {name: (result, subject_of(result)) for name, result in results.items()}
        found["model"] += _model(named, case, is_first=case == cases[0])
        found["fields"] += _fields(named, case)
    for finding in findings:
        found["close", finding.name] = _close(finding)
        found["convergence", finding.name] = _convergence(finding)
    return found


def _model(goals: Mapping[str, tuple[Record, Subject]], case: str, is_first: bool) -> list[Picture]:
    subjects = {name: subject for name, (_, subject) in goals.items()}
    scene = next(iter(subjects.values())).scene
    views = {panels.VIEW: f"The model{in_case(case)}. Check that it is the one that was meant."}
    if scene.cells.dim == 3 and is_first:
        views[_FROM_BEHIND] = "The same from the opposite side. What the part hides is faint."
    return [
        Picture(_svg(scene.comm, _WHOLE, partial(draw_model, goals=subjects, view=view)), caption)
        for view, caption in views.items()
    ]


def _fields(goals: Mapping[str, tuple[Record, Subject]], case: str) -> list[Picture]:
    scene = next(iter(goals.values()))[1].scene
    is_solid, caption = scene.cells.dim == 3, f"Computed{in_case(case)}, and not certified."
    draws: list[tuple[Callable[[Axes], None], str]] = [
        (partial(draw_stress, goals=goals, view=panels.VIEW), caption),
        (partial(draw_stress, goals=goals, view=_FROM_BEHIND), "The same from the opposite side."),
        (partial(draw_deformation, scene=scene, view=panels.VIEW), caption),
    ]
    if not is_solid:
        del draws[1]
    halves = [is_solid and k < 2 for k in range(len(draws))]
    return [
        Picture(_svg(scene.comm, _HALF if is_half else _WHOLE, draw), words, is_half)
        for (draw, words), is_half in zip(draws, halves, strict=True)
    ]


def _close(finding: Finding) -> list[Picture]:
    """The whole part from the close view's direction, and that view."""
    result, subject, name = finding.worst, subject_of(finding.worst), printable(finding.name)
    if not subject.gauges and result.location is None:
        return []
    close, comm = CloseView(name, result, subject), subject.scene.comm
    whole = partial(draw_stress, goals={name: (result, subject)}, view=close.view)
    near = "A rough section, along the faces of cells" if close.is_cut else "A close view"
    return [
        Picture(_svg(comm, _HALF, whole), f"The place of {finding.title}.", is_half=True),
        Picture(_svg(comm, _HALF, close.draw), f"{near}. The colours are not certified.", True),
    ]


def _convergence(finding: Finding) -> list[Picture]:
    result = finding.worst
    last = panels.plot_iterations if result.iterations else panels.plot_error_map
    figures = partial(panels.plot_interval, result), partial(last, result)
    caption = f"How the interval of {finding.title} narrowed, and the errors on the last mesh."
    return [Picture(_svg(subject_of(result).scene.comm, _PAIR, *figures), caption)]


def _svg(comm: MPI.Comm, size: tuple[float, float], *draws: Callable[["Axes"], object]) -> bytes:
    """Panels side by side. Text stays text, so the browser finds a font for any script."""
    from matplotlib import figure, style

    image = io.BytesIO()
    with style.context(["default", {"svg.fonttype": "none"}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawing = figure.Figure(size, layout="constrained" if len(draws) > 1 else None)
        for panel, ax in zip(draws, drawing.subplots(1, len(draws), squeeze=False)[0], strict=True):
            panel(ax)
        if comm.rank == 0:
            drawing.savefig(image, format="svg", dpi=150, bbox_inches="tight")
    return image.getvalue()
