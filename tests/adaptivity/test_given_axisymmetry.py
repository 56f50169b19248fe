"""`given=` in a body of revolution."""

import numpy as np
import pytest
import ufl
from axisymmetry_tools import BORE, BOTTOM, LAME, MU, RIM, TOP, Revolved, domed, section
from dolfinx import fem
from scipy.special import jn_zeros

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.given import error
from dolfinx_ddgoal.given.problems import GivenProblem

from curved_tools import LONG
from heat_tools import BETA, contains


class Vessel(Revolved):
    """A heated body that slides on its bottom, where it is cold."""

    def __init__(self, n, inner, radial=0, order=1, degree=1):
        msh, tags = section(n, inner, radial, order, domed if order > 1 else None)
        super().__init__(msh, tags, degree, radial, factor=2 * np.pi)
        self.heat = Revolved(msh, tags, degree, radial, scalar=True)
        self.T, self.uh = fem.Function(self.heat.V, name="T"), fem.Function(self.V)
        self.L, self.bcs = self.thermal(self.T), [self.fixed(BOTTOM, 1)]
        self.source, self.cold = 0, [self.heat.fixed(BOTTOM)]

    def thermal(self, T):
        return BETA * T * ufl.tr(self.strain(self.v)) * self.w * self.dx

    @property
    def sigma(self):
        return self.stress(self.uh) - BETA * self.T * ufl.Identity(3)

    def solve(self, goals, **options):
        given = {self.T: (self.heat.a, self.source, self.cold)}
        keywords = {"bcs": self.bcs, "u": self.uh, "given": given, "quiet": True}
        return ddg.solve_goals(self.a, self.L, goals, **keywords, **options)


@pytest.mark.parametrize(
    ("inner", "radial", "order"),
    [pytest.param(0, 0, 1, marks=pytest.mark.mpi), *[(0.5, 1, 1), (0, 1, 2)] * LONG],
)
def test_manufactured_fields_are_contained(inner, radial, order):
    p = Vessel(2, inner, radial, order)
    exact_u, exact_T = p.vector(p.r * p.z**2, p.z * p.r**2) / 8, p.z * (2 - p.z) * (1 + p.r**2)
    p.source = p.heat.load_of(exact_T)
    p.L += p.load_of(exact_u) - p.thermal(exact_T)
    goals = {"growth": p.v[radial] * p.w * p.dx, "work": p.L}
    work = p.integral(p.work(exact_u, exact_u) * p.dx)
    exact = {"growth": p.value(goals["growth"], exact_u), "work": work}
    for options in {"subdomains": 3, "max_iterations": 0}, {"degree": 3}:
        for name, r in p.solve(goals, **options).items():
            assert contains(r, exact[name])
    assert r.half_width < 0.1 * work


def test_the_hoop_stress_at_the_bore_of_a_long_tube():
    p = Vessel(2, 1.0, degree=2)
    p.bcs, p.cold = [*p.bcs, p.fixed(TOP, 1)], [p.heat.fixed(BORE), p.heat.fixed(RIM)]
    p.cold[0].g.value[...] = 1.0
    goal = ddg.goals.mean_stress(p.sigma, ddg.goals.on_surface((1, 0.5), 0.4), (2, 2))
    r = p.solve({"hoop": goal}, rtol=1e-4)["hoop"]
    exact = 2 * MU * BETA / (LAME + 2 * MU) * (1 / (2 * np.log(2)) - 4 / 3)
    assert contains(r, exact) and r.converged


def test_goals_take_a_known_error_of_the_temperature_out(monkeypatch):
    p, goals, values = Vessel(2, 0, order=2, degree=2), ddg.goals, GivenProblem.values
    monkeypatch.setattr(GivenProblem, "values", lambda *arguments: values(*arguments) + 1.0)
    on_dome = goals.on_surface(np.ravel(domed(0.5, 1.0)), 0.3)
    wanted = {
        "pole": goals.mean_strain(p.v, goals.on_surface((0, 1), 0.3), (1, 1)),
        "dome": goals.mean(p.strain(p.v)[0, 0], on_dome),
        "stress": goals.mean_stress(p.sigma, on_dome, (2, 2)),
        "ball": goals.mean(p.strain(p.v)[2, 2], goals.near((0, 0.5), 0.3)),
        "mean": goals.mean(p.T + p.uh[0], p.dx),
        "peak": goals.peak_stress(ufl.as_vector([ufl.tr(p.strain(p.v))]), share=1.0),
    }
    results = p.solve(wanted)
    peak = results.pop("peak")
    assert contains(peak, 0.0) and peak.fe_value == pytest.approx(3 * BETA / (3 * LAME + 2 * MU))
    for name, r in results.items():
        assert r.guaranteed and abs(r.value) < 1e-4 and (abs(r.fe_value) > 0.1 or name == "stress")


@pytest.mark.parametrize("n", [1, 10, *[2] * LONG])
@pytest.mark.parametrize("cold", [RIM, BOTTOM])
def test_the_poincare_constant_of_a_cylinder(monkeypatch, n, cold):
    original, found = error.poincare_constants, []

    def spy(*arguments):
        found.append(original(*arguments))
        found[-1] = found[-1][0] / np.sqrt(arguments[-2].max())
        return original(*arguments)

    monkeypatch.setattr(error, "poincare_constants", spy)
    p = Vessel(n, 0)
    p.cold = [p.heat.fixed(cold)]
    p.solve({"goal": p.v[0] * p.w * p.dx})
    assert (
        1 <= found[-1] * (jn_zeros(0, 1)[0] if cold == RIM else np.pi / 2) < (2.5 if n > 2 else 6)
    )


def test_both_problems_must_have_the_weight():
    p = Vessel(2, 1.0)
    p.heat.a = ufl.dot(ufl.grad(p.heat.u), ufl.grad(p.heat.v)) * p.dx
    with pytest.raises(ddg.InputError, match="solid is axisymmetric"):
        p.solve({"goal": p.L})


def test_a_thermal_force_is_refused():
    p = Vessel(2, 1.0)
    p.L = p.T * p.v[0] * p.w * p.dx
    with pytest.raises(ddg.UnsupportedError, match="no thermal stress"):
        p.solve({"goal": p.v[0] * p.w * p.dx})
