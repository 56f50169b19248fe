"""Chooses a report's pictures, and draws them. Collective."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from mpi4py import MPI

from dolfinx_ddgoal.presentation.plots import panels
from dolfinx_ddgoal.presentation.plots.model import draw_model
from dolfinx_ddgoal.presentation.plots.stress import draw_stress
from dolfinx_ddgoal.presentation.report.findings import Finding, in_case
from dolfinx_ddgoal.presentation.report.markup import Picture
from dolfinx_ddgoal.presentation.scene import subject_of
from dolfinx_ddgoal.presentation.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FROM_BEHIND = (-panels.VIEW[0], panels.VIEW[1] + 180)


def pictures_of(
    findings: Sequence[Finding], cases: Sequence[str]
) -> dict[str | tuple[str, str], list[Picture]]:
    """Each goal in its worst case, and the whole part in these cases. See `Content.pictures`."""
    scene = subject_of(findings[0].worst).scene
    views = {panels.VIEW: ""}
    if scene.cells.dim == 3:
        views = {
            panels.VIEW: " What the part hides is faint.",
            _FROM_BEHIND: " This view is from the opposite side.",
        }

    def in_views(draw: Callable[..., None], caption: str) -> list[Picture]:
        return [
            Picture(_svg(scene.comm, (7.5, 5.5), partial(draw, view=view)), caption + remark)
            for view, remark in views.items()
        ]

    found: dict[str | tuple[str, str], list[Picture]] = {"model": [], "fields": []}
    for case in cases:
        results = {printable(f.name): f.results[case] for f in findings if case in f.results}
        subjects = {name: subject_of(result) for name, result in results.items()}
        named = {name: (results[name], subjects[name]) for name in results}
        found["model"] += in_views(
            partial(draw_model, goals=subjects),
            f"The model{in_case(case)}. Check that it is the one that was meant.",
        )
        found["fields"] += in_views(
            partial(draw_stress, goals=named),
            f"The finite element field{in_case(case)}. Only the intervals are certified.",
        )
    for finding in findings:
        result = finding.worst
        last = panels.plot_iterations if result.iterations else panels.plot_error_map
        figures = partial(panels.plot_interval, result), partial(last, result)
        caption = f"How the interval of {finding.title} narrowed, and the errors on the last mesh."
        picture = Picture(_svg(scene.comm, (9.5, 3.6), *figures), caption)
        found["convergence", finding.name] = [picture]
    return found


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
            drawing.savefig(image, format="svg", dpi=200, bbox_inches="tight")
    return image.getvalue()
