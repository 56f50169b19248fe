"""Reads the integrals of an axisymmetric model, power by power of r. Everything is collective."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem.axis import HOOP, Axis, sides_on_axis
from dolfinx_ddgoal.kernels.arrays import Bools
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl import forms, radius
from dolfinx_ddgoal.reader.ufl.derived import renewed
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import Factors, Symbol, Unknown

type Symbols = tuple[Symbol, ...]

_SPRING, _OTHER = -2, -1


@dataclass(frozen=True)
class Term:
    """The part of one integral that is r to the power `exponent`, times `factor`.

    Attributes:
        is_weighted: whether r was written as a factor of it.
        subject, unknowns, among, has_slivers: as for `forms.read_parts`.
    """

    simplices: Simplices
    integral: Any
    factor: Any
    subject: str
    unknowns: Mapping[int, Unknown]
    among: Bools | None = None
    has_slivers: bool = True
    exponent: int = 0
    is_weighted: bool = False

    @property
    def axis(self) -> Axis:
        """The model's."""
        assert self.simplices.axis is not None
        return self.simplices.axis

    @property
    def on_cells(self) -> bool:
        """Whether it is not on facets."""
        return bool(self.integral.integral_type() == "cell")

    @property
    def name(self) -> str:
        """The integral as it was written, for a message."""
        measure = {"cell": "dx", "exterior_facet": "ds"}.get(self.integral.integral_type(), "dS")
        if (tag := self.integral.subdomain_id()) != "everywhere":
            measure += f"({tag})"
        written = apply_algebra_lowering(self.integral.integrand())
        return f"`{messages.term(written)}` over {measure}"

    @cached_property
    def parts(self) -> list[Part]:
        """The factor alone."""
        integrals, rest = [(self.integral, self.factor)], (self.among, self.has_slivers)
        return forms.read_parts(self.simplices, integrals, self.subject, self.unknowns, *rest)

    @cached_property
    def symbols(self) -> list[Symbols]:
        """The products of the unknown's components that it has, on any rank."""
        own = {symbols for part in self.parts for symbols in part.factors if symbols}
        return sorted(set().union(*self.simplices.comm.allgather(own)))

    def times(self, exponent: int) -> list[Part]:
        """The factor times a power of r."""
        factor = radius.times(self.simplices.r, exponent, self.factor)
        return replace(self, factor=factor).parts if exponent else self.parts

    def by_powers(self, is_merged: bool = True) -> list["Term"]:
        """A whole integrand as its terms. If not merged, an exponent may come twice."""
        integrand = renewed(self.factor, self.simplices)
        series = radius.by_powers(integrand, self.axis.radial, self.unknowns)
        return self.of_series(radius.merged(series) if is_merged else series)

    def of_series(self, series: radius.Series) -> list["Term"]:
        """Other terms of the same integral."""
        return [replace(self, factor=own, **power._asdict()) for power, own in series.items()]

    def summed(self, terms: list["Term"]) -> "Term":
        """A whole integrand from its terms, with no r left to cancel."""
        own = [radius.times(self.simplices.r, term.exponent, term.factor) for term in terms]
        return replace(self, factor=sum(own[1:], own[0]) if own else self.factor)

    def hoops(self, symbols: Symbols) -> int | None:
        """How many symbols are the radial displacement, if all the others are derivatives."""
        values = [symbol.component for symbol in symbols if not symbol.axes]
        is_radial = not self.axis.is_scalar and set(values) == {self.axis.radial}
        return len(values) if is_radial or not values else None


def read_functional(
    simplices: Simplices,
    integrals: list[tuple[Any, Any]],
    subject: str,
    unknowns: Mapping[int, Unknown],
    has_slivers: bool,
) -> list[Part]:
    """As `forms.read_parts` for a load or a goal, in a model that may be axisymmetric."""
    if simplices.axis is None:
        return forms.read_parts(simplices, integrals, subject, unknowns, None, has_slivers)
    parts = []
    for integral in integrals:
        whole = Term(simplices, *integral, subject, unknowns, None, has_slivers)
        terms = whole.by_powers()
        for term in terms:
            _check_axis_unloaded(term)
        parts += whole.summed(terms).parts
    return parts


def read_strains(
    simplices: Simplices,
    integrals: list[tuple[Any, Any]],
    subject: str,
    unknowns: Mapping[int, Unknown],
    among: Bools | None = None,
    weight: int = 0,
) -> list[Part]:
    """As `forms.read_parts`. The hoop strain u_r / r is the derivative of `HOOP` along `HOOP`.

    Args:
        weight: products of strains, and springs, are divided by r to this power. No others are.
    """
    if simplices.axis is None:
        return forms.read_parts(simplices, integrals, subject, unknowns, among)
    found = []
    for integral in integrals:
        whole = Term(simplices, *integral, subject, unknowns, among)
        terms = whole.by_powers()
        for term in terms:
            if weight and not term.on_cells:
                _check_axis_unloaded(term)
            found += _with_unknown(term, weight)
        has_data = any(() in part.factors for term in terms for part in term.parts)
        if simplices.comm.allreduce(has_data, MPI.LOR):
            found += [part.with_factors(_data_alone) for part in whole.summed(terms).parts]
    return found


def _with_unknown(term: Term, weight: int) -> list[Part]:
    def kind(symbols: Symbols) -> int:
        """How many hoop strains a product of strains has, or what other term it is."""
        hoops = term.hoops(symbols)
        is_value = hoops == len(symbols) and term.exponent >= weight
        if hoops is None or is_value or (weight and not term.on_cells):
            return _SPRING if [own.axes for own in symbols] == [(), ()] else _OTHER
        return hoops

    def of_kind(hoops: int, factors: Factors) -> Factors:
        return {
            symbols if hoops < 0 else tuple(map(_as_strain, symbols)): factor
            for symbols, factor in factors.items()
            if symbols and kind(symbols) == hoops
        }

    kinds = set(map(kind, term.symbols))
    if term.simplices.comm.allreduce(any(part.slivers for part in term.parts), MPI.LOR):
        kinds = {_SPRING, _OTHER, 0, 1, 2}
    return [
        part.with_factors(partial(of_kind, hoops))
        for hoops in sorted(kinds)
        for part in term.times(term.exponent + (0 if hoops == _OTHER else max(hoops, 0) - weight))
    ]


def _as_strain(symbol: Symbol) -> Symbol:
    return symbol if symbol.axes else Symbol(symbol.argument, HOOP, (HOOP,), "+")


def _data_alone(factors: Factors) -> Factors:
    return {(): factors[()]} if () in factors else {}


def _check_axis_unloaded(term: Term) -> None:
    """A line load on the axis does unbounded work, unless it is radial."""
    on_axis, radial = sides_on_axis(term.simplices.nodal_radius), term.axis.radial
    parts = term.parts if term.exponent < 1 else []
    with together(term.simplices.comm):
        for part in parts:
            there = (on_axis.any(axis=1) if term.on_cells else on_axis.ravel())[part.rows]
            for symbols, factor in part.factors.items():
                if (
                    symbols
                    and symbols[0].axes == (radial,) * term.on_cells
                    and (term.axis.is_scalar or symbols[0].component != radial)
                    and np.any(there & ~factor.vanishes)
                ):
                    raise UnsupportedError(
                        f"{messages.capital(term.subject)} acts on the axis itself, where the "
                        f"energy does not bound it, through the term {term.name}. Multiply the "
                        "term by the weight r, or take a mean in a gauge."
                    )


def terms_of(simplices: Simplices, form: Any, subject: str) -> list[Term]:
    """Those of a form in the test and trial functions, with and without the weight apart."""
    wholes = [Term(simplices, *own, subject, {}) for own in forms.lowered(form, subject)]
    return [term for whole in wholes for term in whole.by_powers(is_merged=False)]


def unweighted(terms: list[Term]) -> str | None:
    """The name of a form's term that lacks the factor r, if there is one.

    A user may have cancelled r against a hoop strain, or differentiated it away in div(r σ).
    """

    def is_hoop(term: Term, symbols: Symbols) -> bool:
        hoops = term.hoops(symbols)
        if not (term.on_cells and hoops and term.exponent == 1 - hoops):
            return False
        # Alone, such a term of a load is a radial force without its weight.
        return len(symbols) == 2 or any(
            own.integral is term.integral or any(s[0].axes for s in own.symbols)
            for own in terms
            if own.is_weighted
        )

    def lacks(term: Term) -> bool:
        return not (term.is_weighted or all(is_hoop(term, own) for own in term.symbols))

    for term in filter(lacks, terms):
        written = apply_algebra_lowering(term.integral.integrand())
        bare = radius.without_weight(written, term.axis.radial)
        if any(map(lacks, term.of_series({k: apply_derivatives(f) for k, f in bare.items()}))):
            return term.name
    return None
