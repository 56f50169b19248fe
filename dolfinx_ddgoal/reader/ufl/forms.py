"""Checks what kind of form the user gave, and reads each of its integrals."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from dolfinx_ddgoal.enclosure.piecewise import Piecewise
from dolfinx_ddgoal.enclosure.slivers import Outcomes, Slivers
from dolfinx_ddgoal.errors import DDGoalError, InputError, UnsupportedError
from dolfinx_ddgoal.fem import limits
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, chunks
from dolfinx_ddgoal.parallel.failures import checked, together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh import coefficients, measures
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.cross_check import cross_check
from dolfinx_ddgoal.reader.ufl.derived import renewed
from dolfinx_ddgoal.reader.ufl.interpreter import Factors, Interpreter, Unknown
from dolfinx_ddgoal.reader.ufl.terminals import Batch

# Entities evaluated at once: enough to hide Python's overhead, few enough to bound the memory.
BATCH_SIZE = 2**15


@dataclass(frozen=True)
class Part:
    """One integral on one batch of entities.

    Attributes:
        kind: UFL's integral type.
        rows: `(entities,)` simplices, or sides numbered `cell * (dim + 1) + facet`, ascending.
        weights: `(entities,)` how often each counts.
        factors: the integrand, without the factors of arguments that are exactly zero.
        two_sided: whether the other side of each facet is read too, with "+" and "-" swapped.
        slivers: the entities in which a condition goes the other way in a sliver, if any.
        is_curved: whether the entities are in curved cells, or next to one.
    """

    kind: str
    rows: Ints
    weights: Floats
    factors: Factors
    two_sided: bool
    slivers: Slivers[Factors] | None = None
    is_curved: bool = False

    def with_factors(self, change: Callable[[Factors], Factors]) -> "Part":
        """The part with a change to its integrand, in slivers too."""
        slivers = own = self.slivers
        if own is not None:
            slivers = Slivers(own.rows, lambda outcomes: change(own.evaluate(outcomes)))
        return replace(self, factors=change(self.factors), slivers=slivers)


def integrals_of(form: Any, subject: str) -> tuple[Any, ...]:
    """The integrals of a UFL form, of which an empty form has none."""
    if isinstance(form, ufl.Form):
        return form.integrals()
    if isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int | float) and form == 0):
        return ()
    opening = messages.capital(subject)
    if isinstance(form, fem.Form):
        raise InputError(
            f"{opening} is already compiled, and dolfinx keeps no UFL in a compiled form. Pass it "
            "without `fem.form`: change a line like `a = fem.form(inner(...) * dx)` to "
            "`a = inner(...) * dx`, and write `fem.form(a)` only where you assemble it yourself."
        )
    if isinstance(form, ufl.core.expr.Expr | float):
        raise InputError(
            f"{opening} is an expression or a point value, not a form. Integrate it. "
            + messages.AT_A_POINT
        )
    if isinstance(form, list | tuple):
        raise UnsupportedError(
            f"{opening} is a list. Block systems and mixed spaces are not supported: pass one "
            "UFL form. For several goals, use `solve_goals`."
        )
    raise InputError(f"{opening} is a {type(form).__name__}. Pass a UFL form.")


def with_tags(integrals: tuple[Any, ...]) -> list[Any]:
    """The integrals of a form, in which a bare `ds(1)` takes the tags of the others, as in dolfinx.

    Where those of its kind have several sets of tags, which dolfinx refuses, it takes none.
    """
    tags: dict[str, dict[int, Any]] = {}
    for integral in integrals:
        if (data := integral.subdomain_data()) is not None:
            tags.setdefault(integral.integral_type(), {})[id(data)] = data

    def tagged(integral: Any) -> Any:
        offered = list(tags.get(integral.integral_type(), {}).values())
        if integral.subdomain_data() is None and len(offered) == 1:
            return integral.reconstruct(subdomain_data=offered[0])
        return integral

    return [tagged(integral) for integral in integrals]


def arguments_of(form: Any, subject: str) -> tuple[Any, ...]:
    """The test and trial functions of a form."""
    if not integrals_of(form, subject):
        return ()
    try:
        return form.arguments()
    except ValueError as error:
        raise InputError(
            f"{messages.capital(subject)} mixes test or trial functions of different spaces. "
            "Take them all from the space of `a`."
        ) from error


def same_space(first: Any, second: fem.FunctionSpace) -> bool:
    """Whether two spaces have the same element on the same mesh, and neither is part of another."""
    return (
        isinstance(first, fem.FunctionSpace)
        and first.mesh._cpp_object is second.mesh._cpp_object
        and first.ufl_element() == second.ufl_element()
        and len(first.component()) == len(second.component()) == 0
    )


def trial_space(a: Any) -> fem.FunctionSpace:
    """The space of a bilinear form, if it is one that can be certified. Collective."""
    arguments = arguments_of(a, "the form `a`")
    spaces = [argument.ufl_function_space() for argument in arguments]
    if any(argument.part() is not None for argument in arguments) or any(
        space.ufl_element().is_mixed for space in spaces
    ):
        raise UnsupportedError(
            "The form `a` is on a mixed space. Write the problem in the displacement alone, on "
            "one Lagrange space."
        )
    if len(arguments) != 2:
        raise InputError(
            "The form `a` is not bilinear in a trial and a test function. Split a linear residual "
            "with `ufl.system`, or use `ufl.derivative`. Nonlinear problems are not supported."
        )
    space = spaces[1]
    if not isinstance(space, fem.FunctionSpace) or not same_space(spaces[0], space):
        raise UnsupportedError(
            "The test and trial functions of `a` must be of one dolfinx space, which is not a "
            "subspace of another. Collapse a subspace first."
        )
    element, mesh = space.ufl_element(), space.mesh
    if not coefficients.is_lagrange(space) or element.discontinuous:
        raise UnsupportedError(
            f"The trial space is not continuous Lagrange, but {element.family_name}"
            f"{', discontinuous' if element.discontinuous else ''}. Use a Lagrange space: the "
            "exact value does not depend on it."
        )
    dim = mesh.topology.dim
    if tuple(space.value_shape) not in ((), (1,), (dim,), (mesh.geometry.dim,)):
        raise UnsupportedError(
            f"The unknown has shape {tuple(space.value_shape)} on a mesh of dimension {dim}. Only "
            "a scalar (diffusion) or a displacement (elasticity) is supported."
        )
    if dim in limits.MAX_DEGREE:
        _check_size(space, dim)
    return space


def _check_size(space: fem.FunctionSpace, dim: int) -> None:
    degree = space.ufl_element().degree
    if degree > limits.MAX_DEGREE[dim]:
        raise UnsupportedError(
            f"The trial space has degree {degree}, and the limit in {dim}D is "
            f"{limits.MAX_DEGREE[dim]}. Use a lower degree, and `rtol` for accuracy."
        )
    size = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    size = checked(space.mesh.comm).allreduce(size, MPI.MAX)
    if size > limits.MAX_DOFS_PER_RANK[dim]:
        raise UnsupportedError(
            f"One rank has {size:,} unknowns, and the limit in {dim}D is "
            f"{limits.MAX_DOFS_PER_RANK[dim]:,}. Use more ranks or a coarser mesh."
        )


def lowered(form: Any, subject: str) -> list[tuple[Any, Any]]:
    """Each integral with its integrand in index notation, derivatives on terminals only."""
    try:
        return [
            (integral, apply_derivatives(apply_algebra_lowering(integral.integrand())))
            for integral in with_tags(integrals_of(form, subject))
        ]
    except RecursionError:
        raise UnsupportedError(
            f"{messages.capital(subject)} is nested too deeply for UFL to differentiate. Write a "
            "long series as a sum of integrals, or raise `sys.setrecursionlimit`."
        ) from None


def read_parts(
    simplices: Simplices,
    integrals: list[tuple[Any, Any]],
    subject: str,
    unknowns: Mapping[int, Unknown],
    among: Bools | None = None,
    has_slivers: bool = True,
) -> list[Part]:
    """Evaluate `lowered` integrals on this rank's share of their regions. Collective.

    Args:
        among: for integrals over cells, the only simplices to read.
        has_slivers: as for `Outcomes`.
    """
    parts, corners = [], simplices.dim + 1
    for integral, integrand in integrals:
        if integral.ufl_domain().ufl_cargo() is not simplices.mesh._cpp_object:
            raise InputError(
                f"{messages.capital(subject)} integrates over another mesh. Use the mesh of `a`."
            )
        integrand = renewed(integrand, simplices)
        given = [f for f in extract_coefficients(integrand) if f.count() not in unknowns]
        given = [f for f in given if f.count() not in simplices.fields]
        for function in given:
            coefficients.check_function(function, simplices)
        data = [(function, coefficients.owners_values(function)) for function in given]
        kind = integral.integral_type()
        weights = measures.weights(simplices, integral, subject).ravel()
        rows = np.flatnonzero(weights if among is None else weights * among)
        inner = kind == "interior_facet"
        beyond = Batch.beyond(simplices, data, rows) if inner else None
        curved = simplices.pieces.is_curved[rows if kind == "cell" else rows // corners]
        if beyond is not None:
            curved |= beyond.pieces.is_curved
        listed = isinstance(integral.subdomain_data(), list)
        two_sided = inner and (not listed or integral.subdomain_id() == "everywhere")
        with together(simplices.comm), _about(subject):
            for chunk, is_first, is_curved in _batches(curved):
                some = rows[chunk]
                cells, facet = (some, None) if kind == "cell" else np.divmod(some, corners)
                sides = {"+": Batch.of(simplices, data, cells, facet)}
                if beyond is not None:
                    sides["-"] = beyond[chunk]
                sides = {side: replace(own, is_curved=is_curved) for side, own in sides.items()}
                outcomes = Outcomes(len(some), has_slivers=has_slivers)
                factors = _evaluate(integrand, sides, unknowns, outcomes)
                if outcomes.count.any() and any(_jumps(own) for own in factors.values()):
                    # Where cells are cut anyway, no sliver need be truncated.
                    outcomes = Outcomes(len(some), has_slivers=False)
                    factors = _evaluate(integrand, sides, unknowns, outcomes)
                if is_first and not inner:
                    cross_check(integrand, sides["+"], unknowns, factors)
                slivers = None
                if len(cut := np.flatnonzero(outcomes.count)):
                    sides = {side: batch[cut] for side, batch in sides.items()}
                    slivers = Slivers(some[cut], partial(_evaluate, integrand, sides, unknowns))
                parts.append(
                    Part(kind, some, weights[some], present(factors), two_sided, slivers, is_curved)
                )
    return parts


def _jumps(factor: Piecewise) -> bool:
    return factor.exact is not None and factor.exact.jumps


def _batches(curved: Bools) -> Iterator[tuple[Ints, bool, bool]]:
    """Straight entities, then curved ones: their places, if they are first, and if curved."""
    for is_curved in (False, True):
        alike = np.flatnonzero(curved == is_curved)
        for chunk in chunks(len(alike), 1, BATCH_SIZE // (8 if is_curved else 1)):
            yield alike[chunk], chunk.start == 0, is_curved


def present(factors: Factors) -> Factors:
    """The factors that are not exactly zero.

    A term without any argument stays: it may be a solution that is still zero.
    """
    return {
        symbols: factor
        for symbols, factor in factors.items()
        if not symbols or factor.doubts or factor.truncation is not None or factor.values.any()
    }


def _evaluate(
    integrand: Any, sides: dict[str, Batch], unknowns: Mapping[int, Unknown], outcomes: Outcomes
) -> Factors:
    return Interpreter(sides, unknowns, outcomes).factors(integrand)


@contextmanager
def _about(subject: str) -> Iterator[None]:
    """Say in an error which form it is about."""
    try:
        yield
    except DDGoalError as error:
        raise type(error)(f"{messages.capital(subject)} cannot be certified. {error}") from None
