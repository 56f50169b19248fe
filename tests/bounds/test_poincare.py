"""The computed Poincaré constant is above the true one, and not far above."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq
from scipy.special import j0, y0

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.given import error

from curved_tools import LONG
from heat_tools import fixed, manufactured, tube


@pytest.fixture
def constant(monkeypatch):
    """That of the unweighted norm, as a solve computes it."""
    original, found = error.poincare_constants, []

    def spy(*arguments):
        *network, weights, prefix = arguments
        ones = np.ones((len(weights), 1))
        found.append(original(*network, ones, prefix)[0])
        return original(*arguments)

    def of(p):
        ddg.solve(p.a, p.L, p.v[0] * ufl.dx, **p.keywords, max_iterations=0)
        return found[-1]

    monkeypatch.setattr(error, "poincare_constants", spy)
    return of


@pytest.mark.parametrize("n", [12, *[1, 2] * LONG])
@pytest.mark.parametrize("kind", ["fixed", "orthotropic", "film", "weak film", "sink", "inner"])
def test_on_the_unit_square(constant, kind, n):
    p = manufactured(n + n % 2 * (kind == "inner"))[0]
    a, _, bcs = p.heat
    q, t = a.arguments()
    least, film = np.pi**2 / 4, 1e-6 if kind == "weak film" else 3.0
    if kind == "orthotropic":
        a, least = (t.dx(0) * q.dx(0) / 4 + t.dx(1) * q.dx(1)) * ufl.dx, least / 4
    elif kind == "sink":
        a, bcs, least = a + 5 * t * q * ufl.dx, [], 5.0
    elif kind == "inner":
        facets = mesh.locate_entities(p.msh, 1, lambda x: np.isclose(x[0], 0.5))
        dS = ufl.Measure("dS", p.msh, subdomain_data=mesh.meshtags(p.msh, 1, facets, 1))
        a, bcs = a + 2 * film * ufl.avg(t * q) * dS(1), []
        least = brentq(lambda k: k * np.tan(k / 2) - film, 0, 3.1) ** 2
    elif kind != "fixed":
        a, bcs = a + fem.Constant(p.msh, film) * t * q * ufl.ds, []
        least = 2 * brentq(lambda k: k * np.tan(k / 2) - film, 0, 3.1, xtol=1e-16) ** 2
    p.heat = a, q * ufl.dx, bcs
    assert 1 <= constant(p) * np.sqrt(least) < (1.7 if n > 2 else 3)


def test_in_a_cube(constant):
    p = manufactured(3, dim=3)[0]
    p.heat = *p.heat[:2], [fixed(p.T.function_space, lambda x: x[0] > -1)]
    assert 1 <= constant(p) * np.sqrt(3) * np.pi < 3


@pytest.mark.mpi
def test_on_curved_cells(constant):
    root = brentq(lambda k: j0(k) * y0(2 * k) - y0(k) * j0(2 * k), 2, 4)
    assert 1 <= constant(tube(counts=(4, 8))) * root < 2


def test_a_small_region_behind_an_insulator_sets_it(constant):
    p = manufactured(8)[0]
    (q, t), k = p.heat[0].arguments(), fem.Function(fem.functionspace(p.msh, ("DG", 0)))
    k.interpolate(lambda x: np.where((x[0] > 0.75) & (x[0] < 0.875), 1e-6, 1.0))
    p.heat = k * ufl.dot(ufl.grad(t), ufl.grad(q)) * ufl.dx, *p.heat[1:]
    # The field that is 1 beyond the insulator, and linear in it.
    trial = np.sqrt((1 / 8 + 1 / 24) / 8e-6)
    assert 1 <= constant(p) / trial < 2.5
