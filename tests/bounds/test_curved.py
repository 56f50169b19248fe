"""Intervals on coarse curved meshes hold the exact value, with no slack."""

from itertools import product

import numpy as np
import pytest

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.gallery import classics, grids, paper
from dolfinx_ddgoal.gallery.bending import bent

from curved_tools import LONG, Manufactured, assert_contains, cheap, ring

pytestmark = pytest.mark.mpi

SHAPES = [
    ("triangle", 2),
    ("triangle", 3),
    ("quadrilateral", 2),
    ("tetrahedron", 2),
    ("tetrahedron", 3),
    ("hexahedron", 1),
]
# The trial degree, the method and the most iterations.
RUNS = list(product((1, 2, 3), ("bdd", "feti"), (0, 500)))
FEW_RUNS = [(1, "feti", 0), (2, "bdd", 500), (3, "feti", 500), (2, "bdd", 0)]


def manufactured_runs():
    for k, (shape, scalar) in enumerate(product(SHAPES, (False, True))):
        few = [FEW_RUNS[(k + k // 2 + j) % 4] for j in range(2 if k < 6 else 1)]
        yield from ((*shape, scalar, *run) for run in (RUNS if LONG else few))


@pytest.mark.parametrize(
    ("cell", "order", "scalar", "degree", "method", "iterations"), list(manufactured_runs())
)
def test_manufactured_solutions(cell, order, scalar, degree, method, iterations):
    b = Manufactured((ring if scalar else cheap)(cell, order), degree, scalar)
    results = ddg.solve_goals(
        b.a, b.L, b.goals, bcs=b.bcs, subdomains=3, method=method, max_iterations=iterations
    )
    for name, result in results.items():
        assert_contains(result, b.values[name])
        assert result.forward_error.remainder > 0
        # In 3D a traction is projected on the trial degree, and this one is cubic.
        if iterations and (b.dim == 2 or degree == 3):
            assert result.half_width < (0.1 if b.dim == 2 else 0.5) * abs(b.values[name])


@pytest.mark.skipif(not LONG, reason="set DDGOAL_LONG=1")
def test_elastic_tetrahedra_with_eight_cells_to_a_turn():
    b = Manufactured(ring("tetrahedron"))
    assert_contains(ddg.solve(b.a, b.L, b.goals["slope"], bcs=b.bcs), b.values["slope"])


def with_bent_facets(monkeypatch, module, kept, size):
    """Makes a module's grids curved. The nodes on the `kept` planes of each axis stay."""

    def shake(x):
        stays = np.any([np.isin(own, planes) for own, planes in zip(x, kept, strict=True)], axis=0)
        waves = np.array([[37, 11, 23], [17, 41, 7], [29, 5, 43]])[: len(x), : len(x)]
        return x + size * np.sin(waves @ x) * ~stays

    def grid_mesh(*arguments, **options):
        straight = grids.grid_mesh(*arguments, **options)
        return bent(straight, 2, lambda x: shake(x.round(12)))

    monkeypatch.setattr(module, "grid_mesh", grid_mesh)


def assert_references_hold(case, method, iterations, widest):
    results = ddg.solve_goals(
        case.a,
        case.L,
        case.goals,
        bcs=case.bcs,
        subdomains=4,
        method=method,
        max_iterations=iterations,
    )
    for name, (value, uncertainty) in case.references.items():
        assert_contains(results[name], value - uncertainty)
        assert_contains(results[name], value + uncertainty)
        assert results[name].forward_error.remainder > 0
    compliance = results["compliance"]
    assert not iterations or compliance.half_width < widest * compliance.value


@pytest.mark.parametrize(("degree", "method", "iterations"), RUNS if LONG else FEW_RUNS)
def test_gamma_with_its_inner_facets_bent(monkeypatch, degree, method, iterations):
    kept = [0, 0.75, 1, 3.25, 3.5, 4], [0, 2.75, 3, 3.25, 3.5, 4]
    with_bent_facets(monkeypatch, paper, kept, 0.012)
    assert_references_hold(gallery.gamma(degree=degree), method, iterations, 0.02)


@pytest.mark.parametrize(("degree", "method", "iterations"), RUNS if LONG else FEW_RUNS[:2])
def test_the_bracket_with_its_inner_facets_bent(monkeypatch, degree, method, iterations):
    with_bent_facets(monkeypatch, classics, [[0, 1, 2]] * 3, 0.02)
    assert_references_hold(gallery.bracket3d(1, degree=degree), method, iterations, 0.3)
