"""The terms of the user's forms that have a given Function. Everything here is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients

from dolfinx_ddgoal.enclosure import cubature, kinks
from dolfinx_ddgoal.enclosure.piecewise import Piecewise
from dolfinx_ddgoal.enclosure.slivers import contents
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import EPS, Floats
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.loads.truncation import FORCE, PEAK_PRESTRESS, PRESTRESS, Truncations
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl import forms, revolved
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import NONLINEAR, Factors, Symbol, Unknown

# Given Functions are the components of this argument, after the test and the trial function.
_GIVEN = 2
AS_DATA = "To take its present values as exact, leave it out of `given=`."


@dataclass(frozen=True)
class Factor:
    """A tensor B that multiplies a given Function, on each simplex.

    Attributes:
        typical, spread: `(cells, entries)` a value of B, and how far each entry may be from it.
        in_slivers: `(cells,)` the mean square of what slivers add to it.
        parts: B itself, as the factors of a gradient.
    """

    typical: Floats
    spread: Floats
    in_slivers: Floats
    parts: Sequence[Part] = ()

    @property
    def size(self) -> Floats:
        """`(cells,)` a bound on its length."""
        return np.linalg.norm(np.abs(self.typical) + self.spread, axis=1)

    def in_energy(self, physics: Physics, compliance: Floats) -> tuple[Floats, Floats]:
        """For a stress: a bound on B : H⁻¹B, and on the mean of that for what slivers add."""
        stress = self.typical @ physics.strain_basis.reshape(physics.num_strains, -1).T
        softness = np.linalg.eigvalsh(compliance)[:, -1]
        root = np.sqrt(np.abs(np.einsum("ce,cef,cf->c", stress, compliance, stress)))
        root += np.sqrt(softness) * np.linalg.norm(self.spread, axis=1)
        return root**2, softness * self.in_slivers


def having(functions: Sequence[fem.Function], form: Any, subject: str) -> list[tuple[Any, Any]]:
    """The lowered integrals that have any of the Functions. Not collective."""
    counts = {function.count() for function in functions}
    if not isinstance(form, ufl.Form) or not any(f.count() in counts for f in form.coefficients()):
        return []
    return [
        (integral, integrand)
        for integral, integrand in forms.lowered(form, subject)
        if any(f.count() in counts for f in extract_coefficients(integrand))
    ]


def linear_part(
    T: fem.Function, form: Any, subject: str, known: Mapping[Any, Any], factor: float = 1.0
) -> ufl.Form:
    """What a change of T adds to a form, with a test function as that change. Not collective.

    Args:
        known: what takes the place of the form's arguments, and of the solution.
    """
    change, integrals = ufl.TestFunction(T.function_space), []
    for integral, integrand in having([T], form, subject):
        own = factor * ufl.replace(integrand, dict(known))
        own = expand_derivatives(ufl.derivative(own, T, change)) if own != 0 else own
        if own != 0:
            integrals.append(integral.reconstruct(integrand=own))
    return ufl.Form(integrals)


def linear_parts(
    simplices: Simplices,
    functions: Sequence[fem.Function],
    form: Any,
    subject: str,
    solution: Mapping[int, Unknown],
) -> list[Part]:
    """The integrals that have given Functions, read with those as symbols."""
    unknowns = {f.count(): Unknown(_GIVEN, k) for k, f in enumerate(functions)}
    integrals = having(functions, form, subject)
    try:
        return forms.read_parts(simplices, integrals, subject, unknowns | dict(solution))
    except UnsupportedError as error:
        if NONLINEAR not in str(error):
            raise
    counts = {f.count() for _, own in integrals for f in extract_coefficients(own)}
    names = messages.listing(repr(f.name) for f in functions if f.count() in counts)
    names += " or in the solution" * bool(solution)
    raise UnsupportedError(
        f"{messages.capital(subject)} is nonlinear in {names}. A given Function must enter "
        "linearly, as in the thermal stress β (T − T₀) with a β that does not depend on T. "
        + AS_DATA
    )


def has_product(simplices: Simplices, parts: Sequence[Part], index: int, refusal: str) -> bool:
    """Whether one given Function multiplies the unknown. Only its value over cells may."""
    found = False
    with together(simplices.comm):
        for part in parts:
            for _, T in (s for s in _symbols(part) if len(s) == 2 and s[1][:2] == (_GIVEN, index)):
                if part.kind != "cell" or T.axes:
                    raise UnsupportedError(refusal)
                found = True
    return simplices.comm.allreduce(found, MPI.LOR)


def thermal_stress(
    simplices: Simplices,
    T: fem.Function,
    form: Any,
    subject: str,
    solution: Mapping[int, Unknown],
    physics: Physics,
    refusal: str,
) -> Factor:
    """The B of a form's terms ∫ T B : ε(v), without the weight r if there is an axis.

    Args:
        physics: that of the material.
        refusal: what to say of any other term that has both T and v.
    """
    one, shape = ufl.Coefficient(T.function_space), physics.strain_basis.shape[1:]
    integrals = [
        (integral, expand_derivatives(ufl.derivative(integrand, T, one)))
        for integral, integrand in having([T], form, subject)
        if integral.integral_type() == "cell"
    ]
    fields = {**simplices.fields, one.count(): np.ones((len(simplices), 1, 1))}
    parts = revolved.read_strains(
        replace(simplices, fields=fields), integrals, subject, solution, weight=1
    )
    places = {(a, (i,)): k for k, (a, i) in enumerate(np.ndindex(shape))}

    def with_unknown(factors: Factors) -> Factors:
        return {symbols: factor for symbols, factor in factors.items() if symbols}

    with together(simplices.comm):
        parts = [part.with_factors(with_unknown) for part in parts]
        if any((v.component, v.axes) not in places for part in parts for (v,) in _symbols(part)):
            raise UnsupportedError(refusal)
        found = _factor(simplices, parts, places)
        for part in () if physics.is_scalar else parts:
            if np.any(_skew(simplices, part) > 16 * EPS * found.size[part.rows]):
                raise UnsupportedError(refusal)
    return found


def initial_stress(simplices: Simplices, parts: Sequence[Part], index: int, refusal: str) -> Factor:
    """The factor of one given Function in a scalar, in which it may have no other role."""
    own, value = Symbol(_GIVEN, index, (), ""), Symbol(0, 0, (0,), "")

    def alone(factors: Factors) -> Factors:
        return {(value,): factors[own,]} if (own,) in factors else {}

    with together(simplices.comm):
        for symbols in (s for part in parts for s in _symbols(part)):
            if symbols != (own,) and any(symbol[:2] == own[:2] for symbol in symbols):
                raise UnsupportedError(refusal)
        parts = [part.with_factors(alone) for part in parts]
        return _factor(simplices, parts, {(0, (0,)): 0})


def _symbols(part: Part) -> set[tuple[Symbol, ...]]:
    """Those of a part's terms, in slivers too."""
    found = set(part.factors)
    if part.slivers is not None:
        for _, values in contents([part.slivers], part.slivers.rows):
            found.update(forms.present(values[0]) if values else ())
    return found


def _factor(simplices: Simplices, parts: Sequence[Part], places: Mapping[Any, int]) -> Factor:
    """The sum of some parts, with the entries at their places by component and axes."""
    typical, spread = np.zeros((2, len(simplices), len(places)))
    slivers = Truncations(simplices)
    for part in parts:
        if part.slivers is not None:
            slivers.add_part(part)
        for (symbol,), factor in part.factors.items():
            entry = part.rows, places[symbol.component, symbol.axes]
            first = Piecewise.of(factor.domain, factor.values.mean(axis=1, keepdims=True))
            typical[entry] += part.weights * first.values[:, 0]
            spread[entry] += np.abs(part.weights) * _largest(simplices, part, factor + -first)
    lost = slivers.so_far
    if not (np.isfinite(spread).all() and np.isfinite(lost).all()) or lost[:, FORCE].any():
        raise UnsupportedError(
            "The factor of a given Function is singular, or has a feature that is too narrow for "
            "the mesh to show. Interpolate it into a Function, or let mesh lines bound it."
        )
    return Factor(typical, spread, lost[:, PRESTRESS] * lost[:, PEAK_PRESTRESS], parts)


def _largest(simplices: Simplices, part: Part, factor: Piecewise) -> Floats:
    if not factor.doubts:
        return factor.bound
    if not factor.is_known:
        return np.full(1, np.inf)
    return kinks.peaks([factor.formula], simplices.dim, simplices.sizes(part.rows, False))


def _skew(simplices: Simplices, part: Part) -> Floats:
    """How far a part's tensor is from symmetric, beyond what was truncated of its entries."""
    entries = {(s.component, *s.axes): factor for (s,), factor in part.factors.items()}
    found, sizes = np.zeros(len(part.rows)), simplices.sizes(part.rows, False)
    for i, j in combinations(range(simplices.dim), 2):
        both = [entries[i, j]] if (i, j) in entries else []
        both += [-entries[j, i]] if (j, i) in entries else []
        if both:
            gap = both[0] + both[1] if len(both) == 2 else both[0]
            if gap.formula.switches:
                own = _largest(simplices, part, gap)
            else:
                own = cubature.magnitudes([gap.formula], simplices.dim, sizes)[:, 0]
            found = np.maximum(found, own - 2 * gap.margin)
    return found
