"""A run takes goals with no adjoint problem, or with several, beside plain forms."""

from dataclasses import dataclass

import pytest

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.goals.protocol import Enclosure, Goal


class EnergyNorm(Goal):
    def enclose(self, certificate, columns):
        size, error = float(certificate.size[0]), certificate.errors[0].total
        return Enclosure(
            lower=size - error,
            upper=size + error,
            fe_value=size,
            round_off=0.0,
            weights={0: 1.0},
            location=(1.0, 3.0),
        )


@dataclass(frozen=True)
class Sum(Goal):
    forms: tuple

    def columns(self):
        return self.forms

    def enclose(self, certificate, columns):
        lower, upper = map(sum, zip(*map(certificate.interval, columns), strict=True))
        weights = {0: 1.0, columns[0]: 0.25, columns[1]: 0.75}
        return Enclosure(lower=lower, upper=upper, fe_value=lower, round_off=0.0, weights=weights)


@pytest.mark.mpi
def test_goals_with_no_column_or_several(tmp_path):
    case = ddg.gallery.gamma()
    uy, syy = case.goals["uy"], case.goals["syy"]
    goals = {"norm": EnergyNorm(), "sum": Sum((uy, syy)), "syy": syy}
    results = ddg.solve_goals(case.a, case.L, goals, bcs=case.bcs, degree=3, rtol=3e-2, quiet=True)
    for name, exact in (("norm", 315.068839**0.5), ("sum", 391.874844 + 14.9842992)):
        assert results[name].guaranteed and results[name].converged
        assert results[name].lower < exact < results[name].upper
    assert results["sum"].adjoint_error.total == pytest.approx(results["syy"].adjoint_error.total)
    assert results["norm"].adjoint_error.total == 0 and not results["norm"].adjoint.x.array.any()
    assert results["syy"].location is None and "(1, 3)" in str(results["norm"])

    folder = case.a.ufl_domain().ufl_cargo().comm.bcast(tmp_path)
    results["norm"].save(folder)
    assert ddg.load(folder).location == (1.0, 3.0)
    for name in ("norm", "sum"):
        results[name].plot()
