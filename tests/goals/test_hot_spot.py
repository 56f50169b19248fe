"""Hot spots, on fields whose top is known, and the notes on corners and kinks."""

import re

import numpy as np
import pytest
import ufl
from gauge_tools import assert_holds, box, face, von_mises
from test_surface_gauges import FETI, UNSOLVED, Part

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import gallery, goals
from dolfinx_ddgoal.gallery.elasticity import Isotropic
from dolfinx_ddgoal.goals.hot_spots.goal import HotSpot

from curved_tools import LONG

long = pytest.mark.skipif(not LONG, reason="DDGOAL_LONG=1 runs it")
TOP = (0.6, 1, 0.45)


def humped(x):
    """Zero on x = 0. Its only strain on the face y = 1 is ε_xx, which is highest at TOP."""
    across = 0 * x[0] if len(x) == 2 else (x[2] - TOP[2]) ** 2
    stretch = x[0] * (4 - across) - ((x[0] - TOP[0]) ** 3 + TOP[0] ** 3) / 3
    return [stretch, *[0 * x[0]] * (len(x) - 1)]


def humped_part(dim, n, degree):
    part = Part(box(dim, n), humped, degree)
    part.bcs = [gallery.regions.support(part.V, gallery.regions.plane(0, 0))]
    return part


def spot_on_top(part, **keywords):
    zz = {"out_of_plane": 0} if part.dim == 2 else {}
    return goals.hot_spot(part.elastic(part.v), face(part.msh, 1, 1), **zz, **keywords)


def stress_of(case, E=1.0):
    return Isotropic.of(case.msh, E).stress(ufl.TestFunction(case.V))


def solve(case, goal, **options):
    return ddg.solve(case.a, case.L, goal, bcs=case.bcs, quiet=True, **options)


def radius_of(result):
    return float(re.search(r"within (\S+) of", dict(result.description)["goal"])[1])


@pytest.mark.parametrize(
    ("dim", "n", "degree", "options"),
    [
        pytest.param(2, 3, 1, UNSOLVED, marks=pytest.mark.mpi),
        pytest.param(3, 1, 1, FETI, marks=pytest.mark.mpi),
        (2, 3, 3, {"subdomains": 3, "method": "feti"}),
        pytest.param(3, 1, 3, {"subdomains": 1}, marks=long),
    ],
)
def test_the_interval_holds_the_stress_in_the_gauge_that_the_result_names(dim, n, degree, options):
    part = humped_part(dim, n, degree)
    result = part.solve({"spot": spot_on_top(part, radius=0.3)}, **options)["spot"]
    tensor = np.zeros((3, 3))
    tensor[:dim, :dim] = part.reading(goals.on_surface(result.location, 0.3))[1]
    assert_holds(result, von_mises(tensor))
    assert radius_of(result) == 0.3
    if degree == 3:
        assert result.location == pytest.approx(TOP[:dim], abs=0.13)
        assert result.half_width < 1e-6


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_the_radius_follows_the_tolerance(rtol):
    part = humped_part(2, 4, 2)
    result = part.solve({"spot": spot_on_top(part)}, rtol=rtol)["spot"]
    top = von_mises(np.pad(4 * part.hooke[:, :, 0, 0], (0, 1)))
    assert result.converged and not any("higher" in note for note in result.notes)
    assert top * (1 - rtol / 2) <= result.upper and result.lower <= top


@pytest.mark.mpi
def test_the_hole_in_a_plate(shared_folder):
    case = gallery.holed_plate(order=3)
    result = solve(case, goals.hot_spot(stress_of(case), out_of_plane=0), rtol=2e-3)
    assert result.guaranteed and result.converged and not result.notes
    assert result.value == pytest.approx(4.3728616, rel=2e-3)
    assert result.location == pytest.approx((0, 1), abs=1e-9)
    result.save(shared_folder)
    saved = ddg.load(shared_folder)
    assert saved.location == result.location
    assert "not guaranteed that no place is worse" in " ".join(str(saved).split())
    assert "adjoint error" in str(saved)


def test_each_load_case_has_its_own():
    case = gallery.holed_plate(order=3)
    loads = {"along": case.L, "across": ufl.TestFunction(case.V)[1] * face(case.msh, 1, 2)}
    wanted = {"spot": goals.hot_spot(stress_of(case), out_of_plane=0)}
    options = {"bcs": case.bcs, "rtol": 1e-2, "quiet": True}
    results = ddg.solve_cases(case.a, loads, wanted, combinations={"up": {"along": 2}}, **options)
    along, across, doubled = (results[name]["spot"] for name in ("along", "across", "up"))
    assert along.location == doubled.location == pytest.approx((0, 1), abs=1e-9)
    assert along.adjoint is doubled.adjoint is not across.adjoint
    assert across.location == pytest.approx((1, 0), abs=1e-9)
    assert doubled.value == pytest.approx(2 * 4.3728616, rel=1e-2)
    alone = ddg.solve(case.a, loads["across"], wanted["spot"], **options)
    assert across.converged and across.value == pytest.approx(alone.value, rel=1e-2)


@pytest.mark.mpi
def test_a_gauge_that_starts_in_the_wrong_place_moves(monkeypatch):
    first = HotSpot.moved

    def misled(self, model, cells, u):
        # A stretch that grows along x hides the top from the first search.
        if not self.has_place:
            nodes = ddg.fem.polynomials.nodes(2, ddg.fem.polynomials.degree_of(2, u.shape[1]))
            u = u - [1, 0] * (cells.places(slice(None), nodes) + model.shift)[..., :1] ** 2 / 3
        return first(self, model, cells, u)

    monkeypatch.setattr(HotSpot, "moved", misled)
    part = humped_part(2, 8, 3)
    result = part.solve({"spot": spot_on_top(part)}, rtol=1e-3)["spot"]
    assert result.converged and result.location == pytest.approx(TOP[:2], abs=0.02)
    # The first gauge's interval does not meet the last one's, so they were not intersected.
    assert result.steps[0].upper < result.lower
    stuck = part.solve({"spot": spot_on_top(part)})["spot"]
    assert any("better place" in note for note in stuck.notes)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("build", "corner", "kind"),
    [(gallery.gamma, (1, 3), "a re-entrant corner"), (gallery.cook, (0, 44), "end of a support")],
)
def test_singular_places_are_left_out_with_a_note(build, corner, kind):
    case = build(4)
    result = solve(case, goals.hot_spot(stress_of(case), out_of_plane=0))
    assert result.guaranteed
    assert np.linalg.norm(np.subtract(result.location, corner)) > radius_of(result)
    assert any(kind in note and "left that out" in note for note in result.notes)
    assert any("no top of its own" in note for note in result.notes)


@pytest.mark.mpi
def test_bad_input_is_refused():
    part, heat = humped_part(2, 2, 1), Part(box(2), scalar=True)
    sigma = part.elastic(part.v)
    with pytest.raises(ddg.InputError, match="lies on the surface"):
        goals.hot_spot(sigma, ufl.dx, out_of_plane=0)
    with pytest.raises(ddg.InputError, match="radius"):
        goals.hot_spot(sigma, radius=-1, out_of_plane=0)
    with pytest.raises(ddg.InputError, match="out_of_plane"):
        goals.hot_spot(sigma)
    with pytest.raises(ddg.InputError, match="nowhere to lie"):
        part.solve({"spot": goals.hot_spot(sigma, face(part.msh, 0, 0), out_of_plane=0)})
    with pytest.raises(ddg.InputError, match="tag 7"):
        part.solve({"spot": goals.hot_spot(sigma, face(part.msh, 1, 1)(7), out_of_plane=0)})
    with pytest.raises(ddg.InputError, match="For a flux"):
        heat.solve({"spot": goals.hot_spot(heat.v[0].dx(0) * ufl.Identity(3))})


@pytest.mark.mpi
@pytest.mark.parametrize("gauge", [goals.near, goals.on_surface])
def test_a_gauge_on_a_singular_place_gets_a_note(gauge):
    case = gallery.gamma(4)
    sigma = stress_of(case)
    places = {"a re-entrant corner": (1, 3), "the end of a support": (0, 0.01), "": (0, 2)}
    wanted = {f"at {k}": goals.mean(sigma[1, 1], gauge(x, 0.2)) for k, x in places.items()}
    results = ddg.solve_goals(case.a, case.L, wanted, bcs=case.bcs, quiet=True)
    for kind, result in zip(places, results.values(), strict=True):
        assert any(f"reaches {kind}" in note for note in result.notes) == bool(kind)


@pytest.mark.parametrize(("n", "order"), [(3, 1), (1, 2)])
def test_the_note_on_a_kink_has_the_size_of_its_effect(n, order):
    case = gallery.holed_plate(n, order)
    result = solve(case, goals.hot_spot(stress_of(case), radius=0.02, out_of_plane=0), rtol=1e-3)
    (likely,) = re.findall(r"by about (\S+)%", " ".join(result.notes))
    assert 0.4 < float(likely) / 100 / abs(result.value / 4.3728616 - 1) < 2.5


@long
def test_a_surface_gauge_on_the_holed_solid():
    case = gallery.holed_plate(3, 2, "tetrahedron")
    goal = goals.von_mises(stress_of(case), goals.on_surface((0, 1, 0), 0.1))
    result = solve(case, goal, rtol=1e-2)
    assert result.guaranteed and result.converged and result.num_dofs < 100_000
