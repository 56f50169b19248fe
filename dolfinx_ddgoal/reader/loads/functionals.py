"""Reads a load or a goal as a force, a prestress and a traction."""

from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients
from ufl.classes import Zero

from dolfinx_ddgoal.enclosure.domains import APPROXIMATION_DEGREE
from dolfinx_ddgoal.enclosure.piecewise import Piecewise, projected
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem.cells import Load
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.parallel.failures import checked, together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.loads import pullback, smooth
from dolfinx_ddgoal.reader.loads.sums import constant_term, summed
from dolfinx_ddgoal.reader.loads.truncation import (
    CONSTANT,
    FORCE,
    PEAK_PRESTRESS,
    PRESTRESS,
    Truncations,
)
from dolfinx_ddgoal.reader.materials.hooke import OUT_OF_PLANE
from dolfinx_ddgoal.reader.mesh.coefficients import LinearOnSimplices
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl import forms, revolved
from dolfinx_ddgoal.reader.ufl.derived import is_derived
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import Symbol, Unknown
from dolfinx_ddgoal.reader.ufl.sides import check_sides

LOAD = "the load `L`"


@dataclass(frozen=True)
class Functional:
    """The affine functional v -> load(v) + constant, and what is inexact about it.

    Attributes:
        terms: this rank's part of the load on curved cells, and of data that are not polynomial.
        by_load: `(2, loads)` constant parts that go with each load's factor, and their errors.
    """

    load: Load
    terms: tuple[smooth.Term, ...]
    constant: float
    caveats: tuple[str, ...]
    by_load: Floats | float = 0.0

    @property
    def has_traction(self) -> Bools:
        """`(cells, dim + 1, components)`."""
        found = self.load.traction.any(axis=2)
        for term in self.terms:
            for index, formula in term.formulas.items() if term.kind == smooth.TRACTION else ():
                for factor in formula.terms.values():
                    found.reshape(-1, found.shape[2])[term.rows, index[0]] |= ~factor.vanishes
        return found


class PresentValues(fem.Function):
    """Shares the values of the Function passed as `u=`, but is data and not the solution."""


def read_load(
    simplices: Simplices,
    space: fem.FunctionSpace,
    form: Any,
    num_components: int,
    subject: str = LOAD,
) -> Functional:
    """The right-hand side. Collective."""
    check_load(form, space, subject)
    return _read(simplices, form, subject, num_components, None)


def read_constant(simplices: Simplices, form: Any, subject: str) -> Functional:
    """An integral of data alone. Collective."""
    return _read(simplices, form, subject, 1, {})


def check_load(form: Any, space: fem.FunctionSpace, subject: str = LOAD) -> None:
    """Refuse a right-hand side that is neither empty nor a form in the test function."""
    # UFL folds `0 * v * dx` into an integral of zero, which has no test function.
    if any(not isinstance(i.integrand(), Zero) for i in forms.integrals_of(form, subject)):
        _check_arguments(form, space, subject)


def read_goal(
    simplices: Simplices,
    space: fem.FunctionSpace,
    form: Any,
    num_components: int,
    u: fem.Function | None,
    subject: str,
) -> Functional:
    """A form in the test or the trial function, or a functional affine in `u`. Collective."""
    unknowns = unknowns_of(space, form, u, subject, simplices.fields)
    return _read(simplices, form, subject, num_components, unknowns)


def unknowns_of(
    space: fem.FunctionSpace,
    form: Any,
    u: fem.Function | None,
    subject: str,
    given: Container[int] = (),
) -> dict[int, Unknown] | None:
    """The Functions that stand for the solution in a goal, if no argument does. Collective.

    Args:
        given: the UFL counts of the given Functions, which alone make a goal too.
    """
    comm = checked(space.mesh.comm)
    opening, unknowns = messages.capital(subject), None
    if isinstance(form, Real | np.ndarray):
        raise InputError(
            f"{opening} is a number, such as a point value, and not a form. Pass the form itself, "
            f"unassembled. {messages.AT_A_POINT} {messages.NONLINEAR_GOALS}"
        )
    if forms.arguments_of(form, subject):
        _check_arguments(form, space, subject)
        # Differentiating a linear functional of `u` leaves no `u` once it is carried out.
        if views_of(u, form.coefficients(), comm) and any(
            views_of(u, extract_coefficients(integrand), comm)
            for _, integrand in forms.lowered(form, subject)
        ):
            raise InputError(
                f"{opening} has both a test or trial function and the Function passed as `u=`, so "
                "it is nonlinear or mixes two spellings. Write it with one of them. If the present "
                "values of that Function are meant as data, use a copy of it."
            )
    elif forms.integrals_of(form, subject):
        views = views_of(u, form.coefficients(), comm)
        unknowns = {f.count(): Unknown(0, sum(f.function_space.component())) for f in views}
        others = [f for f in form.coefficients() if f.count() not in given]
        # Beside a given Function, one that is shaped like the solution is a forgotten `u=`.
        is_given = len(others) < len(form.coefficients()) and not any(
            f.ufl_shape == tuple(space.value_shape) for f in others
        )
        if not unknowns and not is_given:
            raise InputError(
                f"{opening} does not depend on the solution. Write it with the "
                "test function, or pass the Function that it is written with as `u=`."
            )
    return unknowns


def _check_arguments(form: Any, space: fem.FunctionSpace, subject: str) -> None:
    arguments = forms.arguments_of(form, subject)
    if len(arguments) != 1:
        raise InputError(
            f"{messages.capital(subject)} has {len(arguments)} arguments. Write it as a form that "
            "is linear in the test function alone."
        )
    if not forms.same_space(arguments[0].ufl_function_space(), space):
        raise InputError(
            f"{messages.capital(subject)} is on another space or mesh than `a`. Write it with the "
            "test function of `a`."
        )


def views_of(u: fem.Function | None, among: Sequence[Any], comm: MPI.Comm) -> list[fem.Function]:
    """`u` among some Functions, and those like `u.sub(0)` that share its values. Collective."""
    return [
        function
        for function in among
        if u is not None
        and isinstance(function, fem.Function)
        and not isinstance(function, PresentValues)
        and comm.allreduce(
            function is u or np.may_share_memory(function.x.array, u.x.array), MPI.LOR
        )
    ]


def data_in(comm: MPI.Comm, integrals: Sequence[Any], solutions: Sequence[Any]) -> list[Any]:
    """The user's Functions in some integrals, in the same order on all ranks."""
    found = {f.count(): f for own in integrals for f in extract_coefficients(own.integrand())}
    data = [found[count] for count in sorted(found)]
    solution = {f.count() for u in solutions for f in views_of(u, data, comm)}
    return [
        f
        for f in data
        if not (f.count() in solution or is_derived(f) or isinstance(f, LinearOnSimplices))
    ]


def _read(
    simplices: Simplices,
    form: Any,
    subject: str,
    num_components: int,
    unknowns: dict[int, Unknown] | None,
) -> Functional:
    integrals, is_affine = forms.lowered(form, subject), unknowns is not None
    inner = any(i.integral_type() == "interior_facet" for i in forms.integrals_of(form, subject))

    def read(has_slivers: bool) -> Functional:
        parts = revolved.read_functional(simplices, integrals, subject, unknowns or {}, has_slivers)
        truncations = Truncations(simplices)
        found = of_parts(simplices, parts, truncations, subject, num_components, is_affine, inner)
        is_cut = simplices.comm.allreduce(any(part.slivers is not None for part in parts), MPI.LOR)
        return replace(found, load=replace(found.load, has_slivers=is_cut))

    found = read(True)
    if found.caveats and found.load.has_slivers:
        # Slivers that hold too much to be truncated are cut out like any other region.
        with suppress(UnsupportedError):
            return found if (cut := read(False)).caveats else cut
    return found


def of_parts(
    simplices: Simplices,
    parts: list[Part],
    truncations: Truncations,
    subject: str,
    num_components: int,
    is_affine: bool,
    has_inner_facets: bool = False,
) -> Functional:
    """The sum of some integrals, and of what has been truncated of them so far. Collective."""
    comm, dim, opening = simplices.comm, simplices.dim, messages.capital(subject)
    plain, enclosed, reasons = [], [], []
    with together(comm):
        for part in parts:
            for symbols, factor in part.factors.items():
                check_term(part.kind, symbols, opening, num_components, is_affine)
                _check_finite(simplices, part, factor, opening)
            truncations.add_part(part)
            truncations.add_offset(part)
            names = [name for factor in part.factors.values() for name in factor.doubts]
            if (
                names
                and (why := pullback.obstacle(simplices, part, num_components == 1)) is not None
            ):
                unknown = [
                    name for f in part.factors.values() if not f.is_known for name in f.doubts
                ]
                reasons += [name + why for name in unknown or names]
                part.factors.update(
                    {key: _approximated(simplices, part, f) for key, f in part.factors.items()}
                )
                names = []
            if part.is_curved or names:
                enclosed.append(part)
            else:
                part.factors.update({key: _within_limit(f) for key, f in part.factors.items()})
                plain.append(part)
        pulled = [pullback.pulled_back(simplices, part, num_components == 1) for part in enclosed]
        for part, own in zip(enclosed, pulled, strict=True):
            truncations.add(CONSTANT, part.kind != "cell", part.rows, own.error)
            if num_components > 1 or simplices.axis is not None:
                truncations.add(
                    PRESTRESS, False, part.rows, pullback.skew_truncation(simplices, part)
                )
            # The computed stress does not show a peak that the mesh misses, but a sliver feels it.
            truncations.add(
                PEAK_PRESTRESS, False, part.rows, pullback.peak_prestress(simplices, part)
            )

    in_cells = [part for part in plain if part.kind == "cell"]
    on_facets = [part for part in plain if part.kind != "cell"]
    count, sides = len(simplices), len(simplices) * (dim + 1)
    force, lost = summed(comm, in_cells, dim, count, (num_components,))
    truncations.add(FORCE, False, np.arange(count), lost)
    prestress, lost = summed(comm, in_cells, dim, count, (num_components, dim))
    for column in (PRESTRESS, PEAK_PRESTRESS):
        truncations.add(column, False, np.arange(count), lost)
    traction, lost = summed(comm, on_facets, dim - 1, sides, (num_components,))
    truncations.add(FORCE, True, np.arange(sides), lost)
    if has_inner_facets:
        check_sides(simplices, [part for part in parts if part.two_sided], opening, truncations)
    constant = constant_term(simplices, plain, truncations) + sum(own.constant for own in pulled)
    truncation = truncations.truncation(force, prestress, traction, enclosed)
    traction = traction.reshape(count, dim + 1, *traction.shape[1:])
    load = Load(
        force, prestress, traction, np.zeros((count, 0)) if truncation is None else truncation
    )

    caveats = tuple(
        f"{opening} is not polynomial on each cell, and cannot be enclosed, because of {reason}. "
        "The interval is that of a polynomial approximation. For a guarantee, interpolate the term "
        "into a Function on a mesh of simplices, or let mesh lines and tags bound the region."
        for reason in messages.agreed(comm, reasons)
    )
    if truncation is None and not caveats:
        caveats = (
            f"{opening} has a feature that is too narrow for the mesh to show, or too faint beside "
            "the terms that cancel in it, and that is not negligible. The interval leaves it out. "
            "For a guarantee, let mesh lines bound the feature, write a line load with ds or dS, "
            "or interpolate the term into a Function.",
        )
    terms = tuple(term for own in pulled for term in own.terms)
    return Functional(load, terms, comm.allreduce(constant) if is_affine else 0.0, caveats)


def check_term(
    kind: str, symbols: tuple[Symbol, ...], opening: str, num_components: int, affine: bool
) -> None:
    """Refuse a term that the energy does not bound in an integral of that kind."""
    if not symbols:
        if affine:
            return
        raise InputError(
            f"{opening} has a term without the test function. Write every term with it. A goal may "
            f"have such a term. {messages.WITH_A_FUNCTION}"
        )
    (symbol,) = symbols
    if symbol.component >= num_components:
        raise UnsupportedError(OUT_OF_PLANE.format(f"{opening[0].lower()}{opening[1:]} acts on"))
    if symbol.axes and kind != "cell":
        raise UnsupportedError(
            f"{opening} takes a stress, a strain or a flux on a boundary or on inner facets, which "
            "the energy does not bound. Take its mean over a small region of cells, or in a "
            "gauge: `ddg.goals.on_surface(point, radius)` or `ddg.goals.near(point, radius)`. For "
            "the force on a support, use `ddg.goals.reaction`."
        )
    if len(symbol.axes) > 1:
        raise UnsupportedError(
            f"{opening} has second derivatives of the unknown, which the energy does not bound. "
            "Integrate them by parts."
        )


def _check_finite(simplices: Simplices, part: Part, factor: Piecewise, opening: str) -> None:
    if not np.isfinite(factor.values).all():
        row = part.rows[np.isfinite(factor.values).all(axis=1).argmin()]
        cell = row if part.kind == "cell" else row // (simplices.dim + 1)
        raise InputError(
            f"{opening} is NaN or infinite near {simplices.near(cell)}. Check its data."
        )


def _approximated(simplices: Simplices, part: Part, factor: Piecewise) -> Piecewise:
    """The projection of a whole factor that cannot be enclosed."""
    if not factor.doubts:
        return factor
    if factor.exact is None:
        return projected(factor.domain, factor.truly_sampled(), {})
    degree = APPROXIMATION_DEGREE[simplices.dim]
    found = pullback.projection(simplices, part, factor.exact, degree)
    return Piecewise.of(factor.domain, found.values[..., 0])


def _within_limit(factor: Piecewise) -> Piecewise:
    if factor.degree > factor.domain.max_degree:
        factor = factor.trimmed()
        factor.domain.check(factor.degree)
    return factor
