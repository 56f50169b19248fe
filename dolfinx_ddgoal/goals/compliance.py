"""The work of the load, also where each case has its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.goals.protocol import Enclosure, Goal
from dolfinx_ddgoal.kernels.arrays import EPS
from dolfinx_ddgoal.reader import Model


def compliance(L: ufl.Form | Mapping[str, ufl.Form]) -> ufl.Form | Goal:
    """The work of the load, L(u). With supports at rest, it is twice the strain energy.

    Args:
        L: the load. For `solve_cases`, the dict of loads: each case then takes its own load's work.

    Example:
        print(ddg.solve(a, L, ddg.goals.compliance(L), bcs=bcs))
    """
    return Compliance(tuple(L.values())) if isinstance(L, Mapping) else L


@dataclass(frozen=True, eq=False)
class Compliance(Goal):
    """The works of several loads, summed with the factors of the case.

    Attributes:
        places: for each load of the model, where it is in `loads`.
    """

    loads: tuple[Any, ...]
    places: Mapping[int, int] = field(default_factory=dict)

    def columns(self) -> tuple[Any, ...]:
        """The loads."""
        return self.loads

    def prepare(self, model: Model, columns: range) -> tuple[Model, Goal]:
        """Find them among the model's."""
        places = model.problem.loading.among(self.loads, "the compliance")
        return model, replace(self, places=places)

    def enclose(self, certificate: Certificate, columns: range) -> Enclosure:
        """The factored sum of the columns' intervals."""
        factors = np.zeros(len(columns))
        for load, place in self.places.items():
            factors[place] += certificate.load_factors[load]
        ends = factors[:, None] * [certificate.interval(column) for column in columns]
        rounding = (len(columns) + 1) * EPS * float(np.abs(ends).max(axis=1).sum())
        widths = np.ptp(ends, axis=1)
        shares = widths / widths.sum() if widths.any() else np.full(len(widths), 1 / len(widths))
        return Enclosure(
            lower=float(ends.min(axis=1).sum()) - rounding,
            upper=float(ends.max(axis=1).sum()) + rounding,
            fe_value=float(factors @ certificate.fe_value[columns]),
            round_off=float(np.abs(factors) @ certificate.round_off[columns]) + rounding,
            weights={0: 1.0} | dict(zip(columns, shares.tolist(), strict=True)),
        )

    def describe(self, lower: float, upper: float) -> tuple[tuple[str, str], ...]:
        """What it is."""
        return (("goal", "the compliance: the work of this case's load"),)
