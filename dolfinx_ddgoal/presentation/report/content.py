"""Collects what a report says and shows, and writes it. Everything here is collective."""

import os
import platform
import textwrap
from datetime import datetime
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_ddgoal.compat import optional
from dolfinx_ddgoal.errors import DDGoalError, InputError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.goals.gauges.reading import InGauge
from dolfinx_ddgoal.goals.wording import UNNAMED
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.presentation import inventory, revolution
from dolfinx_ddgoal.presentation.io import files, record_file
from dolfinx_ddgoal.presentation.plots.shapes import Shapes
from dolfinx_ddgoal.presentation.record import RecordWithFields
from dolfinx_ddgoal.presentation.report.findings import Cases, findings_of, worst_cases
from dolfinx_ddgoal.presentation.report.markup import Rows
from dolfinx_ddgoal.presentation.report.page import Content, page
from dolfinx_ddgoal.presentation.report.pictures import pictures_of
from dolfinx_ddgoal.presentation.report.reactions import loads_and_reactions
from dolfinx_ddgoal.presentation.report.verdict import read_limits
from dolfinx_ddgoal.presentation.scene import Scene, subject_of

_WEIGHTS = {
    "traction": "a weight on u",
    "force": "a weight on u",
    "prestress": "a weight on the gradient of u",
}
# The whole part is shown in so many of the goals' worst cases.
_MOST_SHOWN = 3


def write(cases: Cases, path: Any, title: Any, units: Any, limits: Any) -> None:
    """The report on `cases[case][goal]`, with the user's other arguments, not yet checked."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A {type(path).__name__} is not a path. Give one such as report.html.")
    for name, given, example in ("title", title, "Lifting bracket"), ("units", units, "N, mm"):
        if not isinstance(given, str | None):
            raise InputError(f"{name}={given!r} is not valid. Pass a text, such as {example!r}.")
    scenes = _scenes(cases)
    goals = dict.fromkeys(name for own in cases.values() for name in own)
    findings = findings_of(cases, read_limits(limits, goals))
    shown = worst_cases(findings)[:_MOST_SHOWN]
    scene = scenes[shown[0]]
    content = Content(
        title=title,
        units=units,
        findings=findings,
        meanings={own.name: _meaning(own.worst) for own in findings},
        loads=loads_and_reactions(scenes, _made_of(cases), shown),
        model=_model(scene),
        pictures=pictures_of(findings, shown) if _can_draw(scene.comm) else {},
        versions=_versions(scene.comm),
        written=f"{datetime.now().astimezone():%Y-%m-%d at %H:%M %z}",
    )
    files.replace_text(scene.comm, path, lambda: page(content))


def _scenes(cases: Cases) -> dict[str, Scene]:
    """That of each case, if all are of one run."""
    every = {case: [subject_of(r).scene for r in own.values()] for case, own in cases.items()}
    if len({id(scene.model) for own in every.values() for scene in own}) > 1:
        raise InputError(
            "These results come from different solves, and a report shows one model. Solve them "
            "together with `solve_goals` or `solve_cases`, or write a report for each."
        )
    if any(len(set(own)) > 1 for own in every.values()):
        raise InputError(
            "These results mix load cases. Pass them as `solve_cases` returned them, "
            "{case: {goal: result}}. Any case or goal may be left out."
        )
    return {case: own[0] for case, own in every.items()}


def _made_of(cases: Cases) -> dict[str, str]:
    """Each case's sum of loads, from its description. Nothing for `solve_goals`."""
    said = {case: dict(next(iter(own.values())).description) for case, own in cases.items()}
    return {
        case: own["case"].removeprefix(f"{case!r}, which is ")
        for case, own in said.items()
        if "case" in own
    }


def _meaning(result: RecordWithFields) -> Rows:
    """What the goal says of itself or, for a plain form, what was read from it."""
    subject = subject_of(result)
    scene, model, goal = subject.scene, subject.scene.model, subject.goal
    rows, forms = list(goal.describe(result.lower, result.upper)), []
    if rows and UNNAMED in rows[0][1]:
        forms = [own.form if isinstance(own, InGauge) else own for own in goal.columns()]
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
    factor = revolution.ring_factor(model)
    materials = [
        own.replace("\n", " ") for own in inventory.Materials.of(comm, cells, factor).names
    ]
    if not materials:
        everywhere = Shapes.of(cells, np.ones(len(cells), dtype=bool))
        values = scene.stiffness(everywhere, polynomials.nodes(cells.dim, 2)) / factor
        ends = total(comm, [np.max(sign * values, initial=-np.inf) for sign in (-1, 1)], MPI.MAX)
        materials = [f"varies, with a mean eigenvalue from about {-ends[0]:.3g} to {ends[1]:.3g}"]
    names, loading, loads = inventory.load_names(cells.physics), model.problem.loading, []
    for subject, column in zip(loading.subjects, cells.columns.loads, strict=True):
        load, is_partial = revolution.as_stated(model, scene.loads[column])
        phrases = inventory.phrases(comm, cells, load, model.shift, names)
        if is_partial:
            phrases[-1] += f"; {revolution.HIDDEN}"
        loads += [f"{subject}: {own}" for own in phrases] if loading.cases else phrases
    return [
        ("problem", f"{physics} in {cells.dim}D" + ", axisymmetric" * (cells.axis is not None)),
        ("mesh", f"{count:,} {msh.topology.cell_name()} cells of order {order}, as given"),
        *(("material", material) for material in materials),
        *model.description,
        *(("springs", name) for name, _ in inventory.springs(comm, *scene.moduli, factor)),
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
