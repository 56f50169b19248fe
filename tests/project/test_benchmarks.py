"""The benchmarks run, their figures make sense, and a failure loses no other figure."""

import math
import subprocess
import sys

import numpy as np
import pytest

import dolfinx_ddgoal as ddg
from benchmarks.groups import interface
from benchmarks.launch import ROOT, Bench
from benchmarks.probes import cases, solves
from benchmarks.probes.meter import metered
from benchmarks.table import judged, text
from dolfinx_ddgoal.runtime.timing import stage

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")


def rows_of(markdown):
    lines = [line.strip("|").split("|") for line in markdown.splitlines() if line.startswith("|")]
    header, _, *rows = [[cell.strip() for cell in line] for line in lines]
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_the_quick_interface_group_agrees_with_pcbddc():
    command = [sys.executable, ROOT / "benchmarks/run.py", "--quick", "interface"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    rows = rows_of(done.stdout)
    assert [row["method"] for row in rows] == ["BDD", "FETI", "PCBDDC"]
    for row in rows:
        assert 2 < int(row["iterations"]) < 50
        assert float(row["difference"]) < 1e-6
        assert 0 < float(row["set-up seconds"]) <= float(row["all seconds"])
    assert rows[-1]["over PCBDDC"] == "1"


def test_a_certified_solve_is_accounted_for_by_its_stages():
    figures = solves.certified("gamma", 4)
    assert figures["faults"] == []
    assert 1 <= figures["effectivity"] <= 1.4
    assert {"read", "decompose", "factor", "recover", "bound"} <= set(figures["stages"])
    assert 0.5 < sum(s for s, _ in figures["stages"].values()) / figures["seconds"] <= 1


def test_a_peak_is_charged_to_its_own_stage():
    with metered() as figures:
        with stage("heavy"):
            np.ones(100 * 2**17)
        with stage("light"):
            pass
    assert figures["growth"] == pytest.approx(100, abs=10)
    assert figures["stages"]["heavy"][1] - figures["stages"]["light"][1] > 90


def test_a_measurement_that_fails_is_reported_in_its_place():
    bench = Bench(quick=True, timeout=0.01)
    rows = rows_of(next(interface.tables(bench)))
    assert [row["iterations"] for row in rows] == ["failed"] * 3
    assert all("not done after" in failure for failure in bench.failures)
    bench = Bench()
    assert math.isnan(bench.fastest("none_such.probe")["seconds"])
    assert "ModuleNotFoundError" in bench.failures[0]


def test_a_peer_that_crashes_is_a_result():
    bench = Bench()
    assert math.isnan(bench.once("none_such.probe", peer="other")["seconds"])
    assert bench.failures == []
    assert "ModuleNotFoundError" in bench.crashes[0]


def test_the_series_for_the_smooth_square_lies_in_the_interval():
    case = cases.build("smooth_square", 8)
    result = ddg.solve(case.a, case.L, case.L, bcs=case.bcs)
    assert result.lower < case.references["compliance"].value < result.upper
    assert result.half_width < 1e-4 * result.value


def test_verdicts_and_digits():
    verdicts = [judged(figure, 2.5, 1)[-1] for figure in (1, 2.5, 2.6, math.nan)]
    assert verdicts == ["aim met", "met", "**missed**", ""]
    assert [text(cell) for cell in (397826, 999.7, 0.12345)] == ["397,826", "1,000", "0.123"]
