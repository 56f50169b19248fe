"""Collects what a report says and shows, and writes it. Everything here is collective."""

import io
import os
import platform
import textwrap
import warnings
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_ddgoal.compat import optional
from dolfinx_ddgoal.errors import DDGoalError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.presentation import inventory
from dolfinx_ddgoal.presentation.io import files, record_file
from dolfinx_ddgoal.presentation.plots import panels
from dolfinx_ddgoal.presentation.plots.model import draw_model
from dolfinx_ddgoal.presentation.plots.shapes import Shapes
from dolfinx_ddgoal.presentation.plots.stress import draw_stress
from dolfinx_ddgoal.presentation.record import RecordWithFields
from dolfinx_ddgoal.presentation.report.page import Content, Picture, Rows, page
from dolfinx_ddgoal.presentation.scene import Scene, Subject
from dolfinx_ddgoal.presentation.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Goals = Sequence[tuple[RecordWithFields, Subject]]

_WEIGHTS = {
    "traction": "a weight on u",
    "force": "a weight on u",
    "prestress": "a weight on the gradient of u",
}
_FROM_BEHIND = (-panels.VIEW[0], panels.VIEW[1] + 180)


def write(goals: Goals, path: str | os.PathLike[str]) -> None:
    """The report on some goals of one run."""
    scene = goals[0][1].scene
    content = Content(
        results=[result for result, _ in goals],
        goals=[_meaning(*goal) for goal in goals],
        model=_model(scene),
        pictures=_pictures(goals) if _can_draw(scene.comm) else {},
        versions=_versions(scene.comm),
        written=f"{datetime.now().astimezone():%Y-%m-%d at %H:%M %z}",
    )
    files.replace_text(scene.comm, path, lambda: page(content))


def _meaning(result: RecordWithFields, subject: Subject) -> Rows:
    """What the goal says of itself or, for a plain form, what was read from it."""
    scene, model, goal = subject.scene, subject.scene.model, subject.goal
    rows, forms = list(goal.describe(result.lower, result.upper)), []
    if subject.gauges and goal.is_linear:
        forms = [own.form for own in goal.columns()]
    elif not rows:
        forms = list(goal.columns())
        for column in subject.columns:
            load = scene.loads[column]
            terms = inventory.phrases(scene.comm, model.cells, load, model.shift, _WEIGHTS)
            if constant := model.cases.constant(column, scene.factors[model.cells.columns.loads]):
                terms.append(f"the constant {constant:.9g}")
            listed = "; ".join(terms) or "no terms"
            rows.append(("goal", f"a functional of the solution u, with {listed}"))
    for form in forms:
        if isinstance(form, ufl.Form):
            terms = [str(integral.integrand()) for integral in form.integrals()]
            rows.append(("integrand", textwrap.shorten("; ".join(terms), 400, placeholder=" …")))
    return rows


def _model(scene: Scene) -> Rows:
    model, cells, comm = scene.model, scene.model.cells, scene.comm
    msh = model.space.mesh
    count = msh.topology.index_map(cells.dim).size_global
    order = msh.ufl_domain().ufl_coordinate_element().degree
    physics = "diffusion" if cells.physics.is_scalar else "linear elasticity"
    materials = [name.replace("\n", " ") for name in inventory.Materials.of(comm, cells).names]
    if not materials:
        everywhere = Shapes.of(cells, np.ones(len(cells), dtype=bool))
        values = scene.stiffness(everywhere, polynomials.nodes(cells.dim, 2))
        ends = total(comm, [np.max(sign * values, initial=-np.inf) for sign in (-1, 1)], MPI.MAX)
        materials = [f"varies, with a mean eigenvalue from about {-ends[0]:.3g} to {ends[1]:.3g}"]
    names = inventory.load_names(cells.physics)
    loads = inventory.phrases(comm, cells, scene.load, model.shift, names)
    return [
        ("problem", f"{physics} in {cells.dim}D"),
        ("mesh", f"{count:,} {msh.topology.cell_name()} cells of order {order}, as given"),
        *(("material", material) for material in materials),
        *model.description,
        *(("springs", name) for name, _ in inventory.springs(comm, *scene.moduli)),
        *(("load", load) for load in loads or ["none"]),
    ]


def _versions(comm: MPI.Comm) -> Rows:
    vendor, numbers = MPI.get_vendor()
    versions = record_file.versions() | {vendor: ".".join(map(str, numbers))}
    return [
        ("versions", ", ".join(f"{name} {version}" for name, version in versions.items())),
        ("machine", f"{platform.system()} {platform.machine()}"),
        ("MPI ranks", str(comm.size)),
    ]


def _can_draw(comm: MPI.Comm) -> bool:
    try:
        found = bool(optional("matplotlib.figure", "plot"))
    except DDGoalError:
        found = False
    return comm.allreduce(found, MPI.LAND)


def _pictures(goals: Goals) -> dict[str, list[Picture]]:
    scene = goals[0][1].scene
    named = {printable(result.name): (result, subject) for result, subject in goals}
    subjects = {name: subject for name, (_, subject) in named.items()}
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

    convergence = []
    for name, (result, _) in named.items():
        last = panels.plot_iterations if result.iterations else panels.plot_error_map
        figures = partial(panels.plot_interval, result), partial(last, result)
        caption = f"How the interval of {name} narrowed, and the errors on the last mesh."
        convergence.append(Picture(_svg(scene.comm, (9.5, 3.6), *figures), caption))
    return {
        "model": in_views(
            lambda ax, view: draw_model(ax, subjects, view),
            "The intervals are for this model. Check that it is the one that was meant.",
        ),
        "stress": in_views(
            lambda ax, view: draw_stress(ax, named, view),
            "The finite element field on the last mesh. Only the intervals are certified.",
        ),
        "convergence": convergence,
    }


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
