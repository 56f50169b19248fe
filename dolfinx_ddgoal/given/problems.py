"""The problems of `given=`, read and solved on the solid's cells. Everything is collective."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms.analysis import extract_coefficients

from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.errors import CertificationError, InputError, UnsupportedError
from dolfinx_ddgoal.fem.axis import Axis
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.given import terms
from dolfinx_ddgoal.given.coupling import Coupling
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.parallel.exchanges import Route
from dolfinx_ddgoal.reader import description, user_fields
from dolfinx_ddgoal.reader.loads import functionals
from dolfinx_ddgoal.reader.loads.loading import Loading
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.model import Frame, Model, Problem, read_beside, read_frame
from dolfinx_ddgoal.reader.supports import dirichlet
from dolfinx_ddgoal.reader.supports.conditions import Support
from dolfinx_ddgoal.reader.ufl import forms
from dolfinx_ddgoal.runtime.timing import stage
from dolfinx_ddgoal.solvers.fields import continuous_displacement
from dolfinx_ddgoal.solvers.interface.setup import interface_solver

type GivenArgument = Mapping[fem.Function, tuple[Any, Any, Any]]

# The solve for the values that load the solid lowers the residual by this factor.
_SOLVER_RTOL = 1e-8
_FORM = "given must be a dict {T: (a, L, bcs)}, where T is a Function and the rest is its problem."


@dataclass(frozen=True)
class GivenProblem:
    """One diffusion problem, and the Function that stands for its exact solution."""

    T: fem.Function
    problem: Problem
    frame: Frame
    options: Options
    sentence: str

    def on(self, simplices: Simplices) -> Model:
        """Its model on descendants of the user's cells."""
        with about(self.T):
            model = read_beside(self.problem, self.frame, simplices)
            if model.free_bodies:
                raise InputError(
                    "It fixes its solution only up to a constant, which changes the thermal "
                    "stress. Give each body a Dirichlet or a Robin condition on some facets."
                )
        return model

    def layout(self, model: Model, degree: int) -> Layout:
        """Subdomains of that degree or more, with the model's very cells."""
        options, count = self.options, self.options.subdomains
        if count is not None:
            options = replace(
                options, subdomains=min(count, model.comm.allreduce(len(model.cells)))
            )
        degree = max(degree, options.degree or model.degree)
        options = replace(options, degree=options.degree and degree)
        with stage("decompose"):
            return Layout.first(model.comm, model.cells, degree, options, is_bounded=False)

    def values(self, simplices: Simplices, degree: int) -> Floats:
        """A finite element solution, `(simplices, nodes, 1)`. No bound needs it to be accurate."""
        layout, options = self.layout(self.on(simplices), degree), self.options
        with stage("decompose"):
            parts = Subdomains(layout, ())
        with interface_solver(parts, options) as solver, stage("iterate"):
            cg = solver.cg
            target = (options.solver_rtol or _SOLVER_RTOL) * cg.error
            while cg.is_above(target) and cg.iterations < options.max_iterations:
                cg.step()
            values = parts.space.values(continuous_displacement(solver))
        return as_read(simplices, layout.mesh.cells, values[:, 0].transpose(0, 2, 1))


class GivenProblems:
    """The argument `given=`, as the reader's `Given`.

    Attributes:
        problems: one for each of `functions`, once `prepare` has been called.
    """

    def __init__(self, given: Any, options: Options) -> None:
        if not isinstance(given, Mapping) or not all(
            isinstance(T, fem.Function) and isinstance(own, tuple | list) and len(own) == 3
            for T, own in given.items()
        ):
            raise InputError(_FORM)
        if options.refinement == "nested" or any((options.refine or {}).values()):
            raise UnsupportedError(
                "given= needs one conforming mesh for both problems. Leave out refine= and "
                'refinement="nested"; rtol refines where it counts.'
            )
        self.functions: Sequence[fem.Function] = list(given)
        self.problems: list[GivenProblem] = []
        self._unread = [
            Problem(a, Loading([L]), (), (), dirichlet.as_list(bcs), T, None)
            for T, (a, L, bcs) in given.items()
        ]
        count = None if isinstance(options.subdomains, MeshTags) else options.subdomains
        self._options = replace(
            options, subdomains=count, refine=None, enrich=None, bound_every_iteration=False
        )

    @property
    def integrals(self) -> list[Any]:
        """Those of all their forms."""
        return [integral for own in self._unread for integral in own.integrals]

    @property
    def description(self) -> tuple[tuple[str, str], ...]:
        """What each Function stands for."""
        return tuple(("given", own.sentence) for own in self.problems)

    def prepare(self, problem: Problem, simplices: Simplices, readable: Simplices) -> None:
        """Read their supports, and refuse what cannot be certified. As for `read_frame`."""
        self.problems = []
        for T, own in zip(self.functions, self._unread, strict=True):
            with about(T):
                self._check(T, own, simplices)
                frame = read_frame(own, simplices, readable)
                _check_axes(simplices.axis, frame.simplices.axis)
            data = description.of_data(frame.space, own.a, own.loading.forms, (), own.bcs, None)
            name = simplices.comm.bcast(T.name)
            sentence = f"{name!r} is the exact solution of its own problem, whose data are {data}"
            self.problems.append(GivenProblem(T, own, frame, self._options, sentence))
            _check_use(T, problem, simplices)
        for index in range(len(self.functions)):
            Coupling(problem, readable, self.functions, index)

    def values(self, simplices: Simplices, degree: int) -> dict[int, Floats]:
        """`Simplices.fields` for a displacement of that degree."""
        return {own.T.count(): own.values(simplices, degree) for own in self.problems}

    def _check(self, T: fem.Function, own: Problem, simplices: Simplices) -> None:
        space = forms.trial_space(own.a)
        if space.mesh._cpp_object is not simplices.mesh._cpp_object:
            raise UnsupportedError("It is on another mesh. Use the solid's mesh for both.")
        if tuple(space.value_shape):
            raise UnsupportedError("Its unknown is not a scalar. Only diffusion can be given.")
        user_fields.check_field(T, simplices, space)
        if any(isinstance(bc, Support) for bc in own.bcs):
            raise UnsupportedError("It has a condition from `ddg.supports`. Use `dirichletbc`.")
        data = [f for integral in own.integrals for f in _coefficients(integral)]
        for function in self.functions:
            if functionals.views_of(function, data, simplices.comm):
                raise UnsupportedError(
                    f"Its forms have the given Function {function.name!r}, so it is nonlinear or "
                    "coupled. Only linear problems with known data can be given. For the last "
                    "time step or a lagged conductivity, use a copy of that Function."
                )


@contextmanager
def about(T: fem.Function) -> Iterator[None]:
    """Say in an error that it is about a given problem, and not about the solid."""
    try:
        yield
    except (InputError, UnsupportedError, CertificationError) as error:
        raise type(error)(f"In the problem given for {T.name!r}: {error}") from None


def as_read(simplices: Simplices, cells: Cells, values: Floats) -> Floats:
    """Values by cell in the order of the simplices, for cells that are those on any ranks."""
    assert cells.root is not None
    route = Route(simplices.comm, cells.origin[:, 0])
    return route.forward(values)[np.argsort(route.forward(cells.root))]


def as_solved(simplices: Simplices, cells: Cells, values: Floats) -> Floats:
    """The inverse of `as_read`."""
    assert cells.root is not None
    route = Route(simplices.comm, cells.origin[:, 0])
    return route.backward(values[route.forward(cells.root)])


def _coefficients(integral: Any) -> list[Any]:
    return sorted(extract_coefficients(integral.integrand()), key=lambda f: f.count())


def _check_axes(solid: Axis | None, given: Axis | None) -> None:
    if solid is not None and (given is None or given.radial != solid.radial):
        raise InputError(
            f"The solid is axisymmetric, with r = x[{solid.radial}], but these forms are not. "
            "Multiply every term of both by the weight r."
        )
    if solid is None and given is not None:
        raise InputError(
            f"Its forms are axisymmetric, with r = x[{given.radial}], but the solid's are not. "
            "Give the solid the weight r and the hoop strain, or take the weight out here."
        )


def _check_use(T: fem.Function, problem: Problem, simplices: Simplices) -> None:
    """Refuse T in the material and in the supports, and under another name."""
    opening = f"The given Function {T.name!r}"
    if problem.u is T:
        raise InputError(f"{opening} is passed as `u=` too. Use a Function for each solution.")
    if terms.having([T], problem.a, "the form `a`"):
        raise UnsupportedError(
            f"{opening} enters the material, in the form `a`. Its error is bounded only in loads "
            "and goals. Take the moduli at a fixed temperature, or at a copy of that Function, "
            "whose values then count as exact."
        )
    if any(bc.g is T._cpp_object for bc in dirichlet.of_dolfinx(problem.bcs)):
        raise UnsupportedError(f"{opening} is the value of a condition in `bcs`. {terms.AS_DATA}")
    data = [f for integral in problem.integrals for f in _coefficients(integral)]
    if any(f is not T for f in functionals.views_of(T, data, simplices.comm)):
        raise UnsupportedError(
            f"{opening} shares its values with another Function in the forms. Write them with "
            f"{T.name!r} itself."
        )
