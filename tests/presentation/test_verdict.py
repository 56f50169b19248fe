"""The report's verdicts and load cases, on a bar whose answers are known."""

import dataclasses
import re
import sys
from functools import partial

import numpy as np
import pytest
import report_tools
import ufl
from dolfinx import mesh
from report_tools import rows

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.regions import boundary_measure, plane, roller

from solver_tools import comm


@pytest.fixture(autouse=True)
def no_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


@pytest.fixture(scope="module")
def bar():
    """A unit square with E = 1 and ν = 0, whose stretch is the factor of `pull`."""
    msh = mesh.create_unit_square(comm, 2, 2)
    V, u, v = displacements(msh, 1)
    pull, lift = (v[k] * boundary_measure(msh, plane(k, 1)) for k in (0, 1))
    return ddg.solve_cases(
        Isotropic.of(msh, 1, 0).work(u, v) * ufl.dx,
        {"pull": pull, "<lift>": lift},
        {"stretch": 1 * pull, "rise": 1 * lift},
        combinations={f"c{k}": {"pull": k, "<lift>": 1} for k in range(-12, 8)},
        bcs=[roller(V, k, plane(k, 0)) for k in (0, 1)],
    )


@pytest.fixture
def written(shared_folder):
    return partial(report_tools.written, folder=shared_folder)


@pytest.mark.parametrize(
    ("ends", "changes", "limit", "margin", "verdict"),
    [
        ((2, 3), {}, 4, "+1 (+25%)", "passes"),
        ((2, 3), {}, 3, "+0 (+0%)", "passes"),
        ((-3, -2), {}, np.float32(4), "+1 (+25%)", "passes"),
        ((-3, -2), {}, 1, "-2 (-200%)", "fails"),
        ((2, 3), {}, 2, "-1 (-50%)", "undecided: the interval spans"),
        ((-3, 3), {}, 2, "-1 (-50%)", "undecided: the interval spans"),
        ((2, 3), {}, (1.5, 9), "+0.5 (+33%)", "passes"),
        ((2, 3), {}, (0, None), "+2", "passes"),
        ((2, 3), {}, [None, -3], "-6 (-200%)", "fails"),
        ((2, 3.0001), {}, 4, "+0.999 (+24%)", "passes"),
        ((2, 3), {"guaranteed": False}, 4, "+1 (+25%)", "undecided: not guaranteed"),
        ((2, 3), {"guaranteed": False}, 1, "-2 (-200%)", "undecided: not guaranteed"),
        ((2, 3), {"shape_error": 0.5}, 4, "+0.5 (+12%)", "passes"),
        ((2, 3), {"shape_error": 1.5}, 4, "-0.5 (-13%)", "undecided: within the shape error"),
        ((2, 3), {"shape_error": 1.5}, 1, "-3.5 (-350%)", "undecided: within the shape error"),
        ((2, 3), {"shape_error": 0.5}, 1, "-2.5 (-250%)", "fails"),
    ],
)
def test_one_verdict(bar, written, ends, changes, limit, margin, verdict):
    result = dataclasses.replace(bar["pull"]["stretch"], lower=ends[0], upper=ends[1], **changes)
    page = written({"x": result}, limits={"x": limit})
    (row,) = rows(page, "verdicts")
    assert row[-2] == margin and row[-1].startswith(verdict)
    assert f">{verdict.partition(':')[0].upper()}. 1 check" in page


@pytest.mark.mpi
def test_every_case_is_judged(bar, written):
    page = written(bar, limits={"stretch": (-20, 5.5)}, title="A <bar>", units="kN & m")
    assert "FAILS. 22 checks against limits: 2 failed and 20 passed. No limit" in page
    assert "<h1>A &lt;bar&gt;</h1>" in page and "kN &amp; m" in page and "<lift>" not in page
    assert rows(page, "verdicts")[0][:2] == ["stretch", "c7"]
    cases = rows(page, "cases")
    assert [row[0] for row in cases] == list(bar)
    for row, stretch in zip(cases, [1, 0, *range(-12, 8)], strict=True):
        assert row[-1] == ("fails" if stretch > 5.5 else "passes")
        assert 0 <= min(5.5 - stretch, stretch + 20) - float(row[-2].split()[0]) < 0.11
    assert rows(written(bar), "verdicts")[0][:2] == ["stretch", "c-12"]


def test_a_caveat_in_a_mild_case_decides(bar, written):
    doubted = dataclasses.replace(bar["c1"]["stretch"], guaranteed=False, caveats=("A doubt.",))
    page = written({"c7": bar["c7"], "c1": {"stretch": doubted}}, limits={"stretch": 9})
    assert "UNDECIDED. 2 checks" in page and "<b>stretch in c1:</b> A doubt." in page
    assert rows(page, "verdicts")[0][1] == "c1"


def test_notes_that_differ_in_figures_come_once(bar, written):
    noted = {
        case: {"stretch": dataclasses.replace(own["stretch"], notes=(f"It is {k}.5 high.",))}
        for k, (case, own) in enumerate(bar.items())
    }
    page = written(noted)
    assert re.findall("It is .* high", page) == ["It is 2.5 high"]
    assert "stretch in c-12 (and with other figures in pull," in page


def test_with_no_tolerance_nothing_says_converged(bar, written):
    result = bar["pull"]["stretch"]
    assert result.converged
    for words in str(result), result._repr_html_(), str(bar), written(bar):
        assert "converged" not in words
    assert re.search("converged +NO", str(dataclasses.replace(result, converged=False)))


@pytest.mark.mpi
def test_wrong_arguments(bar, shared_folder):
    bad = [0, -1, np.nan, np.inf, True, "235", None, (2, 1), (1,), (None, None), (0, np.nan), {}]
    for results, keywords, message in [
        (bar, {"limits": {"pull": 1}}, "'pull', which is no goal.*'stretch' and 'rise'"),
        (bar, {"limits": 235}, "{'stretch': 235}"),
        *((bar, {"limits": {"rise": own}}, "The limit of 'rise' is") for own in bad),
        (bar, {"title": 3}, "title=3"),
        (bar, {"units": ("N", "mm")}, "Pass a text"),
        ({"pull": bar["pull"], "c1": {}}, {}, "at least one goal"),
        ({"pull": bar["pull"], "c1": bar["c1"]["rise"]}, {}, "at least one goal"),
        ({"a": bar["pull"]["rise"], "b": bar["c1"]["rise"]}, {}, "mix load cases"),
    ]:
        with pytest.raises(ddg.InputError, match=message):
            ddg.report(results, shared_folder / "report.html", **keywords)
    assert not list(shared_folder.iterdir())
