"""A run says early when its budget will not reach the tolerance, and what would."""

import re

import pytest

from solver_tools import case_of, comm, solve_one


def unknowns_in(text):
    return int(re.search(r"about ([\d,]+) unknowns and [\d.,]+ [MG]iB", text)[1].replace(",", ""))


@pytest.mark.mpi
def test_a_hopeless_tolerance_is_named_after_the_second_step(capsys):
    result = solve_one(case_of("gamma"), "uy", rtol=1e-9, degree=2, max_dofs=2500, quiet=False)
    lines = comm.bcast(capsys.readouterr().out).splitlines()
    assert [k for k, line in enumerate(lines) if "stop short, at max_dofs=2500" in line] == [2]
    assert unknowns_in(lines[2]) > 2500 and unknowns_in(result.notes[0]) > 2500


def test_the_forecast_is_near_what_it_then_takes(capsys):
    short = solve_one(case_of("gamma"), "uy", rtol=3e-6, degree=2, max_dofs=4000)
    whole = solve_one(case_of("gamma"), "uy", rtol=3e-6, degree=2, quiet=False)
    assert whole.converged and "stop short" not in capsys.readouterr().out
    assert whole.num_dofs / 3 < unknowns_in(short.notes[0]) < 1.5 * whole.num_dofs
