"""The report's reactions against statics, its words for goals, and its pictures of fields."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from axisymmetry_tools import BORE, BOTTOM, TOP, Revolved, section
from dolfinx import fem, mesh
from plot_tools import painted
from report_tools import rows, written

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.regions import boundary_measure, plane, roller
from dolfinx_ddgoal.presentation.plots.close_view import CloseView
from dolfinx_ddgoal.presentation.plots.deformation import draw_deformation
from dolfinx_ddgoal.presentation.scene import subject_of

from solver_tools import case_of, comm

pytestmark = pytest.mark.mpi


@pytest.fixture
def reactions(shared_folder, monkeypatch):
    """The first table of a report, as numbers by the rows' names."""
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)

    def reactions(results):
        table = rows(written(results, shared_folder), "reactions")
        listed = {name: ", ".join(own.strip("()") for own in rest) for name, *rest in table}
        return {name: [*map(float, own.split(","))] for name, own in listed.items()}

    return reactions


class Plate:
    """[1, 3]×[0, 1] with E = 1 and ν = 0."""

    def __init__(self, n=2):
        self.msh = mesh.create_rectangle(comm, [(1, 0), (3, 1)], (2 * n, n))
        self.V, self.u, self.v = displacements(self.msh, 2)
        self.law = Isotropic.of(self.msh, 1, 0)
        self.a = self.law.work(self.u, self.v) * ufl.dx

    def on(self, axis, value):
        return boundary_measure(self.msh, plane(axis, value))

    def clamp(self, axis, value):
        dofs = fem.locate_dofs_geometrical(self.V, plane(axis, value))
        return fem.dirichletbc(np.zeros(2), dofs, self.V)


@pytest.mark.parametrize(
    "options", [{}, {"recovery": "eet", "subdomains": 3}, {"subdomains": 3, "refine": {0: 1}}]
)
def test_two_ends_share_a_load(reactions, options):
    p = Plate()
    # Of a body force x, the end at 1 takes ∫ x (3 − x) / 2 = 5/3.
    L = ufl.SpatialCoordinate(p.msh)[0] * p.v[0] * ufl.dx
    bcs = [p.clamp(0, 1), p.clamp(0, 3)]
    found = reactions(ddg.solve_goals(p.a, L, {"g": L}, bcs=bcs, degree=3, **options))
    assert found == {
        "u fixed at 0 (x = 1, y in [0, 1])": pytest.approx([-5 / 3, 0, 5 / 6], abs=2e-3),
        "u fixed at 0 (x = 3, y in [0, 1])": pytest.approx([-7 / 3, 0, 7 / 6], abs=2e-3),
        "all reactions": [-4, 0, 2],
        "all loads": [4, 0, -2],
    }


def test_sliding_and_springs_in_a_combination(reactions):
    p = Plate()
    a = p.a + 5 * p.u[1] * p.v[1] * p.on(1, 0)
    loads = {"pull": p.v[0] * p.on(0, 3), "press": -p.v[1] * p.on(1, 1)}
    bcs, both = [ddg.supports.sliding(p.on(0, 1))], {"both": {"pull": 3, "press": 2}}
    found = reactions(ddg.solve_cases(a, loads, {"g": loads["pull"]}, combinations=both, bcs=bcs))
    assert found.pop("all loads") == [3, -4, -9.5] and found.pop("all reactions") == [-3, 4, 9.5]
    by_kind = {name[:7]: own for name, own in found.items()}
    assert by_kind == {"sliding": [-3, 0, 1.5], "springs": [0, 4, 8]}


def test_a_periodic_strip_on_a_foundation(reactions):
    p = Plate()
    a, L = p.a + ufl.dot(p.u, p.v) * ufl.dx, p.v[0] * p.on(1, 1)
    bcs = [ddg.supports.periodic(p.on(0, 1), p.on(0, 3))]
    found = reactions(ddg.solve_goals(a, L, {"g": L}, bcs=bcs))
    assert found == {"foundation": [-2, 0], "all loads": [2, 0]}


def test_curved_cells(reactions):
    case = case_of("holed_plate")
    found = reactions(ddg.solve_goals(case.a, case.L, {"g": case.L}, bcs=case.bcs))
    assert found["all loads"] == [2, 0, -2] and found["all reactions"] == [-2, 0, 2]


@pytest.mark.parametrize(("inner", "radial"), [(0, 0), (1, 1)])
def test_a_heated_ring_has_only_an_axial_force(reactions, inner, radial):
    b = Revolved(*section(2, inner, radial), radial=radial, factor=2 * np.pi)
    L = 3 * b.v[1 - radial] * b.w * b.ds(TOP) + ufl.tr(b.strain(b.v)) * b.w * b.dx
    L += b.v[radial] * b.w * b.ds(BORE) if inner else 0
    found = reactions(ddg.solve_goals(b.a, L, {"g": L}, bcs=[b.fixed(BOTTOM)]))
    force = 3 * np.pi * ((inner + 1) ** 2 - inner**2)
    (base,) = (own for name, own in found.items() if name.startswith("u fixed"))
    assert [*base, *found["all loads"]] == pytest.approx([-force, force], rel=1e-4)


@pytest.mark.parametrize("factor", [1, 2 * np.pi])
def test_a_rings_pictures_are_free_of_its_weight(factor):
    b = Revolved(*section(1, 1), factor=factor)
    L = 3 * b.v[1] * b.w * b.ds(TOP)
    result = ddg.solve(b.a, L, L, bcs=[b.fixed(BOTTOM, 1)])
    figures = ddg.plot_model(result), ddg.plot_stress(result)
    if comm.rank == 0:
        words = [text.get_text() for ax in figures for text in ax.get_legend().get_texts()]
        assert {"E = 2.6, ν = 0.3", "traction, up to 3"} < set(words)
        assert words[-1].startswith("highest value drawn, 3:")
    plt.close("all")


def test_the_helpers_goals_are_described_in_words(shared_folder, reactions):
    p, goals = Plate(), ddg.goals
    uh, L, root, bcs = fem.Function(p.V), -p.v[1] * p.on(0, 3), p.on(0, 1), [p.clamp(0, 1)]
    wanted = {
        "the force along −y that the support on the facets tagged 1": goals.reaction(
            p.a, L, uh, root, (0, -2), bcs=bcs
        ),
        "along z through (1, 0.5)": goals.reaction_moment(p.a, L, uh, root, (1, 0.5), bcs=bcs),
        "the compliance": goals.compliance(L),
        "the mean of the strain ε_xy over all cells": goals.mean_strain(p.v, ufl.dx, (0, 1)),
        "(0, 0) of the stress over": goals.mean_stress(p.law.stress(p.v), ufl.dx, (0, 0)),
        "along (0.6, 0.8), as a": goals.mean_displacement(p.v, goals.near((2, 0.5), 1), (3, 4)),
    }
    results = ddg.solve_goals(p.a, L, wanted | {"own": 2 * goals.compliance(L)}, bcs=bcs, u=uh)
    page = written(dict(zip("abcdefg", results.values(), strict=True)), shared_folder)
    for words in wanted:
        assert words in dict(results[words].description)["goal"] and words in page
    assert "goal" not in dict(results["own"].description) and page.count(">integrand<") == 1


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_the_deformed_shape(ax):
    p = Plate()
    L = 1e-3 * p.v[0] * p.on(0, 3)
    result = ddg.solve(p.a, L, L, bcs=[roller(p.V, 0, plane(0, 1)), roller(p.V, 1, plane(1, 0))])
    draw_deformation(ax, subject_of(result).scene, (0, 0))
    if comm.rank == 0:
        factor = float(ax.get_legend().get_texts()[0].get_text().split("×")[1])
        assert painted(ax)[0].max(axis=(0, 1)) == pytest.approx([3 + 2e-3 * factor, 1])
        assert 20 < factor < 200 and ax.child_axes[0].get_title("left") == "FE maximum\n0.002"


def test_a_clamp_leaves_the_colours_to_the_rest(ax):
    p = Plate(4)
    x = p.msh.geometry.x
    x[:, 0], x[:, 1] = 1 + 2 * ((x[:, 0] - 1) / 2) ** 5, 1 - (1 - x[:, 1]) ** 6
    law, L = Isotropic.of(p.msh, 1, 0.49), p.v[0] * p.on(0, 3)
    dofs = fem.locate_dofs_geometrical(p.V, lambda x: x[0] < 1 + 1e-12)
    goal = ddg.goals.mean_stress(law.stress(p.v), ddg.goals.near((2.5, 0.5), 0.05), (0, 0))
    bcs = [fem.dirichletbc(np.zeros(2), dofs, p.V)]
    result = ddg.solve(law.work(p.u, p.v) * ufl.dx, L, goal, bcs=bcs, solver_rtol=1e-8)
    ddg.plot_stress(result, ax)
    CloseView("g", result, subject_of(result)).draw(close := plt.subplots()[1])
    if comm.rank == 0:
        bar = ax.child_axes[0]
        assert 1 < bar.get_ylim()[1] < 1.6 and float(bar.get_title("left").split()[-1]) > 3
        (circle,) = close.patches
        assert circle.radius == 0.05 and close.get_xlim() == pytest.approx((2.25, 2.75))
        assert float(close.child_axes[0].get_title("left").split()[-1]) == pytest.approx(1, 0.02)
