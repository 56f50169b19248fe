"""The loads of a problem, their factored sums, and the goals that depend on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.loads import functionals
from dolfinx_ddgoal.reader.loads.truncation import CONSTANT
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl import forms

# The name of the Function on which a reaction takes the virtual work.
VIRTUAL = "virtual displacement"


@dataclass(frozen=True)
class Loading:
    """The right-hand sides. The first acts together with the prescribed displacements.

    Attributes:
        subjects: what messages call each.
        factors: `(cases, loads)`.
        cases: each case's name and what it is made of. Empty for the one load of `solve`.
    """

    forms: Sequence[Any]
    subjects: Sequence[str] = (functionals.LOAD,)
    factors: Floats = field(default_factory=lambda: np.ones((1, 1)))
    cases: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, loads: Any, combinations: Any) -> "Loading":
        """Each load alone, and then the combinations, from the arguments of `solve_cases`."""
        if not isinstance(loads, Mapping) or not loads:
            raise InputError("loads must be a dict {name: form} with at least one load.")
        if not isinstance(combinations := {} if combinations is None else combinations, Mapping):
            raise InputError('combinations must be a dict, as in {"ultimate": {"lift": 1.35}}.')
        rows = [_factors(name, terms, list(loads)) for name, terms in combinations.items()]
        subjects = [f"the load {name!r}" for name in loads]
        cases = dict(zip(loads, subjects, strict=True))
        for name, terms in combinations.items():
            total = " + ".join(f"{float(factor):g} × {load}" for load, factor in terms.items())
            cases[name] = f"{name!r}, which is {total.replace('+ -', '− ')}"
        return cls(list(loads.values()), subjects, np.vstack([np.eye(len(loads)), *rows]), cases)

    def after_supports(self) -> "Loading":
        """With an empty load in front, so that prescribed displacements count once in each case."""
        if np.all(self.factors[:, 0] == 1):
            return self
        return replace(
            self,
            forms=[0, *self.forms],
            subjects=["the prescribed displacement", *self.subjects],
            factors=np.column_stack([np.ones(len(self.factors)), self.factors]),
        )

    def check_goal(self, goal: Any, subject: str) -> None:
        """Refuse a reaction that has one load built in, where each case has its own."""
        coefficients = goal.coefficients() if isinstance(goal, ufl.Form) and self.cases else ()
        if any(getattr(own, "name", None) == VIRTUAL for own in coefficients):
            self.among((), subject)

    def among(self, given: Sequence[Any], goal: str) -> dict[int, int]:
        """For each load that is not empty, where it is in those that a goal was built from."""
        found = {}
        for load, (L, subject) in enumerate(zip(self.forms, self.subjects, strict=True)):
            if twins := [k for k, own in enumerate(given) if own is L]:
                found[load] = twins[0]
            elif forms.arguments_of(L, subject):
                raise InputError(
                    f"{messages.capital(goal)} depends on the load, but was not built from "
                    f"{subject}. Build it from the very dict of loads that `solve_cases` gets, in "
                    "place of `L`."
                )
        return found


@dataclass(frozen=True, eq=False)
class ByLoad:
    """A goal to which each load adds a constant of its own, times the load's factor.

    Attributes:
        parts: for each of `loads`, the integral that is its constant.
    """

    form: Any
    loads: Sequence[Any]
    parts: Sequence[Any]

    def read(
        self, simplices: Simplices, loading: Loading, own: functionals.Functional, subject: str
    ) -> functionals.Functional:
        """Add the constants to the functional of `form`. Collective."""
        by_load, caveats = np.zeros((2, len(loading.forms))), own.caveats
        for load, place in loading.among(self.loads, subject).items():
            part = functionals.read_constant(simplices, self.parts[place], subject)
            lost = simplices.geometry.volume @ part.load.truncation[:, CONSTANT:].sum(axis=1)
            by_load[:, load] = part.constant, simplices.comm.allreduce(float(lost))
            caveats += part.caveats
        return replace(own, by_load=by_load, caveats=tuple(dict.fromkeys(caveats)))


def _factors(name: Any, terms: Any, loads: list[Any]) -> Floats:
    opening = f"The combination {name!r}"
    if name in loads:
        raise InputError(f"{opening} has the name of a load. Give it one of its own.")
    if not isinstance(terms, Mapping) or not terms:
        raise InputError(f"{opening} must be a dict {{load: factor}} with at least one load.")
    for load, factor in terms.items():
        if load not in loads:
            present = messages.listing(map(repr, loads), most=12)
            raise InputError(f"{opening} has {load!r}, which is no load. The loads are {present}.")
        if (
            isinstance(factor, bool)
            or not isinstance(factor, Real)
            or not np.isfinite(float(factor))
        ):
            raise InputError(f"{opening} has the factor {factor!r}. Pass a finite number.")
    return np.array([float(terms.get(load, 0.0)) for load in loads])
