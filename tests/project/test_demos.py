"""The demos run, the slow ones at small sizes, and show what they claim to show."""

import json
import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest

from curved_tools import LONG

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def run(shared_folder, monkeypatch):
    """Runs a demo as a script, and gives its variables."""

    def run(topic, *options):
        script = str(DEMOS / f"demo_{topic}.py")
        monkeypatch.setattr(sys, "argv", [script, str(shared_folder), *options])
        variables = runpy.run_path(script, run_name="__main__")
        MPI.COMM_WORLD.barrier()
        return variables

    monkeypatch.syspath_prepend(DEMOS)
    yield run
    plt.close("all")


def pictures(folder):
    """The names of the PNG files that hold more than a blank."""
    return {path.stem for path in folder.glob("*.png") if plt.imread(path)[..., :3].std() > 0.05}


def holds(result, value):
    return result.lower <= value <= result.upper


@pytest.mark.mpi
@pytest.mark.two_ranks
def test_gamma(run, shared_folder):
    result = run("gamma")["result"]
    assert result.guaranteed and result.converged
    assert holds(result, 391.874844)
    assert result.half_width <= 1e-5 * result.value
    assert pictures(shared_folder) == {"gamma"}
    record = json.loads((shared_folder / "gamma/result.json").read_text())
    assert (record["lower"], record["upper"]) == (result.lower, result.upper)


@pytest.mark.skipif(not LONG, reason="DDGOAL_LONG=1 runs it")
def test_heated_vessel(run, shared_folder):
    pytest.importorskip("gmsh")
    names = run("heated_vessel", "--rtol", "2e-2")
    results = names["results"]
    assert all(r.guaranteed and r.converged for r in results.values())
    # Far from the nozzle: Lamé's sphere, under the pressure and a temperature linear in 1 / ρ.
    a, b, E, nu, alpha = (names[name] for name in ("INNER", "OUTER", "E", "nu", "alpha"))
    films = 1 / (names["h_in"] * a**2) + 1 / (names["h_out"] * b**2)
    wall = (1 / a - 1 / b) / names["k"]
    drop = (names["HOT"] - names["COLD"]) * wall / (wall + films)
    thermal = E * alpha * drop / (1 - nu) * a * (b + 2 * a) / (2 * (a * a + a * b + b * b))
    hoop = 1.5 * names["PRESSURE"] * a**3 / (b**3 - a**3) + thermal
    assert results["shell"].value == pytest.approx(hoop, rel=2e-3)
    assert results["hot spot"].lower > hoop and (shared_folder / "vessel.html").exists()


def test_two_demos_need_neither_matplotlib_nor_gmsh(run, shared_folder, monkeypatch, capsys):
    for module in "matplotlib", "matplotlib.figure", "matplotlib.pyplot", "gmsh":
        monkeypatch.setitem(sys.modules, module, None)
    result = run("hot_spot")["result"]
    assert result.guaranteed and result.converged and not result.notes
    assert abs(result.value - 4.3728616) <= result.half_width + result.shape_error
    assert result.location == pytest.approx((0, 1), abs=1e-3)
    assert "goal lies in" in (shared_folder / "report.html").read_text(encoding="utf-8")
    run("gamma")
    assert "No picture. This needs matplotlib" in capsys.readouterr().out
    assert (shared_folder / "gamma/result.json").exists()


@pytest.mark.mpi
def test_cad_lug(run, shared_folder):
    result = run("cad_lug", "--rtol", "0.2")["result"]
    assert result.guaranteed and result.converged
    assert result.forward_error.remainder > 0
    # A solid cantilever of the lug's section, with shear, is stiffer, but not twice as stiff.
    beam = 2e3 / 210e3 * (40**3 / (3 * 10 * 40**3 / 12) + 1.2 * 2.6 * 40 / 400)
    assert beam < result.lower < result.upper < 2 * beam
    assert json.loads((shared_folder / "lug/result.json").read_text())["lower"] == result.lower


def test_bracket3d_gmsh(run, shared_folder):
    demo = run("bracket3d_gmsh", "--rtol", "0.03")
    for result in demo["results"].values():
        assert result.guaranteed and result.converged
    # It is the gallery's bracket in other units.
    assert holds(demo["results"]["deflection"], -47.7105 * 1e3 / (210e3 * 20))
    # Beam theory: 1 kN, 30 mm from the axis of a 20 mm square section; the gauge is 7.5 mm off it.
    beam = -1e3 / 20**2 - 1e3 * 30 * 7.5 / (20**4 / 12)
    assert demo["results"]["stress"].value == pytest.approx(beam, rel=0.05)
    assert pictures(shared_folder) == {"bracket3d_deflection", "bracket3d_stress"}


def test_peak_stress(run):
    peak = run("peak_stress")["result"]
    assert peak.guaranteed and peak.converged
    assert peak.location == pytest.approx((0, 1), abs=1e-3)
    assert not any("infinite" in note for note in peak.notes)
    # The stress falls away from the edge of the hole.
    assert 0.9 * 4.3728616 < peak.lower < peak.upper < 4.3728616


@pytest.mark.skipif(not LONG, reason="DDGOAL_LONG=1 runs it")
def test_lifting_bracket(run, shared_folder):
    result = run("lifting_bracket")["result"]
    assert result.guaranteed and result.converged and holds(result, 29.90)
    assert np.abs(result.location)[[0, 2]] == pytest.approx((6.14, 16.69), abs=0.5)
    assert "goal lies in" in (shared_folder / "bracket.html").read_text(encoding="utf-8")


@pytest.mark.skipif(not LONG, reason="DDGOAL_LONG=1 runs it")
def test_load_cases(run, shared_folder):
    lift, side, ultimate = (own["fillet"] for own in run("load_cases")["results"].values())
    assert all(result.guaranteed and result.converged for result in (lift, side, ultimate))
    # The von Mises stress is a seminorm, and the side load adds to the lift in one fillet.
    assert 1.35 * lift.lower < ultimate.upper
    assert ultimate.lower < 1.35 * lift.upper + 1.5 * side.upper
    assert "PASSES. 3 checks" in (shared_folder / "load_cases.html").read_text(encoding="utf-8")


def test_composite(run, shared_folder):
    demo = run("composite", "--rtol", "0.002")
    C11, C12, C66 = demo["results"].values()
    assert all(result.guaranteed and result.converged for result in (C11, C12, C66))
    assert demo["lower"] < C66.upper and C66.lower < demo["upper"]
    # A hexagonal array is only a little stiffer than Hashin and Shtrikman's least bulk modulus.
    young, poisson = np.transpose(list(demo["PHASES"].values()))
    shear = young / (2 + 2 * poisson)
    least = 1 / np.sum([0.4, 0.6] / (shear / (1 - 2 * poisson) + shear[0])) - shear[0]
    assert least < (C11.upper + C12.upper) / 2 < 1.01 * least
    assert pictures(shared_folder) == {"composite"}


def test_paper_square(run, shared_folder):
    demo = run("paper_square")
    coarse, fine, centre = demo["meshes"].values()
    sequential, stopped = demo["sequential"], demo["stopped"]
    for result in sequential, stopped, coarse, fine, centre:
        assert result.guaranteed and holds(result, demo["exact"])
    assert coarse.forward_error.total == pytest.approx(sequential.forward_error.total, rel=0.01)

    assert stopped.iterations < coarse.iterations
    assert stopped.half_width == pytest.approx(coarse.half_width, rel=0.01)
    assert all(entry.lower <= demo["exact"] <= entry.upper for entry in coarse.history)

    assert fine.forward_error.total == pytest.approx(coarse.forward_error.total / 2, rel=0.1)
    assert centre.forward_error.total == pytest.approx(coarse.forward_error.total, rel=0.1)
    assert fine.half_width < centre.half_width < 0.85 * coarse.half_width
    for distance, ratio in demo["degradation"].items():
        assert distance < 0.1 or ratio == pytest.approx(1, abs=0.02)
    assert demo["degradation"][0] > 1.05
    assert len(pictures(shared_folder)) == 3


@pytest.mark.parametrize(
    ("topic", "exact", "subdomains", "worst"),
    [("gamma", -0.56322193, 7, (5, 7)), ("crack", -0.02441928, 16, (10, 11))],
)
def test_paper_local_refinement(run, shared_folder, topic, exact, subdomains, worst):
    results = run(f"paper_{topic}", "--levels", "1")["results"]
    for recovery, pair in results.items():
        before, after = pair.values()
        assert before.guaranteed == after.guaranteed == (recovery == "star")
        assert holds(before, exact) and holds(after, exact)
        assert after.half_width < 0.85 * before.half_width
        assert len(before.eta) == subdomains
        assert np.linalg.norm(list(before.eta.values())) == pytest.approx(1)
        assert tuple(max(eta, key=eta.get) for eta in (before.eta, before.adjoint_eta)) == worst
    assert pictures(shared_folder) == {f"paper_{topic}_star", f"paper_{topic}_flux_free"}
