"""Thermal loads without `given=`: their notes, smooth temperatures, and nodal ones."""

from functools import partial

import numpy as np
import pytest
import ufl
from axisymmetry_tools import Revolved, section
from crack_tools import Plate, quadrilaterals, triangles
from dolfinx import fem
from gauge_tools import assert_holds, box, comm

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.regions import plane, roller
from dolfinx_ddgoal.goals import hot_spot, mean_stress, near, peak_stress, von_mises

from curved_tools import LONG

LEFT_OUT, OTHER_CASE, UNLIKE, NOT_COVERED = "leaves out", "every case", "same term", "given="


class Heated:
    """A body whose thermal stress is T times the identity."""

    def __init__(self, msh, plane_strain=False):
        self.V, u, self.v = displacements(msh, 2)
        self.law, self.uh = Isotropic.of(msh, plane_strain=plane_strain), fem.Function(self.V)
        self.a, self.x = self.law.work(u, self.v) * ufl.dx, ufl.SpatialCoordinate(msh)
        self.eye = ufl.Identity(msh.topology.dim)

    def load(self, T):
        return T * ufl.div(self.v) * ufl.dx

    def stress(self, T=0):
        return self.law.stress(self.uh) - T * self.eye

    def solve(self, T, goals, **options):
        return ddg.solve_goals(self.a, self.load(T), goals, u=self.uh, quiet=True, **options)


def said(results):
    kinds = LEFT_OUT, OTHER_CASE, UNLIKE, NOT_COVERED
    return {
        name: [kind for kind in kinds for note in r.notes if kind in note and "hermal" in note]
        for name, r in results.items()
    }


@pytest.mark.mpi
def test_a_stress_without_the_loads_thermal_part_gets_a_note():
    p = Heated(box(2))
    T, gauge = 1 + p.x[0], near((0.5, 0.5), 0.9)
    bare, whole = p.law.stress(p.v), p.stress(T)
    wrong = {
        "mean": 2 * mean_stress(bare, ufl.dx, (0, 0)),
        "gauge": mean_stress(bare, gauge, (1, 1)),
        "peak": peak_stress(bare, share=0.1, out_of_plane=0),
        "line": ddg.goals.linearised_stress(bare, (0.5, 0), (0.5, 1), 1, out_of_plane=0),
    }
    right = {
        "whole": von_mises(1e-6 * whole, gauge, out_of_plane=0),
        "component": mean_stress(whole, ufl.dx, (0, 0)),
        "shear": mean_stress(bare, ufl.dx, (0, 1)),
        "strain": ddg.goals.principal_stress(ufl.sym(ufl.grad(p.v)), ufl.dx, out_of_plane=0),
    }
    sign = {"sign": von_mises(p.stress(-T), ufl.dx, out_of_plane=0)}
    expected = {name: [LEFT_OUT] * (name in wrong) for name in wrong | right} | {"sign": [UNLIKE]}
    assert said(p.solve(T, wrong | right | sign, max_iterations=0)) == expected


def test_in_plane_strain_a_pressure_does_not_count_but_sigma_zz_does():
    p = Heated(box(2), plane_strain=True)
    T, zz = 1 + p.x[0], p.law.lmbda * ufl.div(p.uh)
    goals = {
        "whole": von_mises(p.stress(T), ufl.dx, out_of_plane=zz - T),
        "bare": von_mises(p.stress(), ufl.dx, out_of_plane=zz),
        "principal": ddg.goals.principal_stress(p.stress(), ufl.dx, out_of_plane=zz),
        "by the trace": von_mises(p.stress(T), ufl.dx, out_of_plane=0.3 * ufl.tr(p.stress(T))),
    }
    expected = {"whole": [], "bare": [], "principal": [LEFT_OUT], "by the trace": [UNLIKE]}
    assert said(p.solve(T, goals)) == expected


@pytest.mark.mpi
def test_each_case_says_whether_the_thermal_part_and_its_error_are_its_own():
    p = Heated(msh := box(2))
    T, force = (fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name=own) for own in "Tf")
    T.x.array[:] = 1.0
    loads = {"hot": (T * ufl.div(p.v) + force * p.v[0]) * ufl.dx, "cold": p.load(-0.5)}
    loads["pull"] = ufl.dot(ufl.FacetNormal(msh), p.v) * ufl.ds
    combinations = {"service": {"hot": 1, "pull": 1.5}, "test": {"hot": 1.25, "pull": 1}}
    goals = {"goal": von_mises(p.stress(T), ufl.dx, out_of_plane=0)}
    results = ddg.solve_cases(p.a, loads, goals, combinations=combinations, u=p.uh)
    assert {case: said(own)["goal"] for case, own in results.items()} == {
        "hot": [NOT_COVERED],
        "cold": [OTHER_CASE],
        "pull": [OTHER_CASE],
        "service": [NOT_COVERED],
        "test": [OTHER_CASE, NOT_COVERED],
    }
    assert "values of 'T' as exact" in results["hot"]["goal"].notes[0]


@pytest.mark.mpi
def test_in_a_body_of_revolution():
    """A temperature that is linear along the axis leaves no stress in a free body."""
    p = Revolved(*section(2, 0.0), factor=2 * np.pi)
    uh, thermal = fem.Function(p.V), (1 + p.z) * ufl.Identity(3)
    wave = ufl.as_matrix([[ufl.cos(2 * p.r**2), 0, 0], [0, 0, 0], [0, 0, 0]])
    goals = {
        "whole": mean_stress(p.stress(uh) - thermal, p.dx, (2, 2)),
        "bare": ddg.goals.principal_stress(p.stress(uh), p.dx),
        "deviator": von_mises(p.stress(uh), p.dx),
        "wave": peak_stress(p.stress(uh) - thermal + wave, share=0.25),
    }
    L = ufl.inner(thermal, p.strain(p.v)) * p.w * p.dx
    results = ddg.solve_goals(p.a, L, goals, u=uh)
    assert said(results) == {"whole": [], "bare": [LEFT_OUT], "deviator": [], "wave": [UNLIKE]}
    assert_holds(results["wave"], np.sin(0.5) / 0.5)
    assert results["wave"].half_width < 0.01


def test_a_thermal_stress_in_the_test_function_is_shown_its_spelling():
    p = Heated(box(2))
    stress = p.law.stress(p.v) - p.eye
    for goal in partial(von_mises, region=ufl.dx), partial(peak_stress, share=0.1), hot_spot:
        with pytest.raises(ddg.InputError, match=r"`sigma\(uh\) - thermal`, and pass `u=uh`"):
            p.solve(1.0, {"goal": goal(stress, out_of_plane=0)})


@pytest.mark.mpi
@pytest.mark.parametrize("order", [1, 2])
def test_a_smooth_temperature_in_the_peak_and_the_hot_spot(order):
    """Between two rollers, any temperature in y leaves only σ_xx = −(1 − ν) T."""
    msh = box(2) if order == 1 else bent(box(2), 2, lambda x: x + 0.2 * x * (1 - x) * x[::-1])
    p = Heated(msh)
    T, bcs = 2 + ufl.sin(3 * p.x[1]), [roller(p.V, 0, plane(0, x)) for x in (0, 1)]
    goals = {"peak": peak_stress(p.stress(T), share=0.5, out_of_plane=0)}
    if order == 1:
        goals["spot"] = hot_spot(p.stress(T), out_of_plane=0, radius=0.3)
    results = p.solve(T, goals, bcs=bcs)
    assert_holds(results["peak"], 0.7 * (2 + np.sin(0.75) / 0.75))
    assert results["peak"].half_width < 0.06
    if order == 1:
        assert_holds(results["spot"], 0.7 * (2 + np.sin(3)))
    assert not any(said(results).values())


def test_the_peak_counts_what_the_projection_of_its_initial_stress_leaves_out():
    """With no load the solve is exact, and two cells do not resolve the wave."""
    p = Heated(box(2, 1))
    goal = peak_stress(p.stress(ufl.sin(8 * np.pi * p.x[0])), share=0.5, out_of_plane=0)
    assert_holds(ddg.solve(p.a, 0, goal, u=p.uh), np.sin(np.pi / 4) / (np.pi / 4))


@pytest.mark.mpi
def test_smooth_loads_at_a_crack_tip():
    """The work of a smooth stress causes no singularity, as a prestress or as forces."""
    plate = Plate(partial(triangles, 1), angle=25)
    x, y = plate.x
    harmonic = ufl.exp(x) * ufl.cos(y) * ufl.div(plate.v) * ufl.dx
    L = harmonic + plate.load_of([ufl.sin(x + y), 0 * x]) + plate.near_tip_load(2.0, -1.0)
    for result, exact in zip(plate.solve(L), (2, -1), strict=True):
        assert_holds(result, exact)
        assert result.half_width < 0.05


@pytest.mark.mpi
@pytest.mark.parametrize("cell", ["quadrilateral", *["hexahedron"] * LONG])
def test_a_nodal_temperature_on_distorted_cells(cell):
    """The volume of a free body grows by the integral of its thermal strain."""
    dim = 2 if cell == "quadrilateral" else 3
    msh = bent(box(dim, 4 - dim, cell=cell), 1, lambda x: [x[0] * (1 + 0.2 * x[1]), *x[1:]])
    p, T = Heated(msh), fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    T.interpolate(lambda x: 1 + x[0] * x[1] + x[1] ** 2)
    mean = comm.allreduce(fem.assemble_scalar(fem.form(T * ufl.dx(degree=4))))
    result = p.solve(T, {"growth": ufl.div(p.v) * ufl.dx})["growth"]
    assert_holds(result, mean * (1.4 if dim == 2 else 1.2))
    assert result.half_width < 1e-6


@pytest.mark.mpi
def test_a_nodal_temperature_gets_a_caveat_where_curved_cells_are_refused():
    plate = Plate(quadrilaterals)
    T = fem.Function(fem.functionspace(plate.msh, ("Lagrange", 1)), name="T")
    T.interpolate(lambda x: 1e-4 * x[0] * x[1])
    L = T * ufl.div(plate.v) * ufl.dx + plate.load_of([plate.x[0], 0 * plate.x[0]])
    (at_tip,) = plate.solve(L + plate.near_tip_load(2.0, 0.0), modes=(1,))
    flux_free = ddg.solve(plate.a, L, L, recovery="flux_free")
    by_size = ddg.solve(plate.a, L, T * ufl.CellDiameter(plate.msh) * ufl.div(plate.v) * ufl.dx)
    assert at_tip.lower < 2 < at_tip.upper
    for result in at_tip, flux_free, by_size:
        assert not result.guaranteed and "'T'" in " ".join(result.caveats)
