"""Says in words what was read, so that a user can tell whether it is the model that they meant.

The sentences are the same on every rank, and whatever takes a mesh or a space is collective.
"""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_type

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, FreeBody
from dolfinx_ddgoal.fem.moduli import Springs
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.mesh.seams import translations
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import checked
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.supports import dirichlet, sliding
from dolfinx_ddgoal.reader.supports.rigid import BodyPins
from dolfinx_ddgoal.reader.ufl import forms

_INCREMENT = (
    "`L` contains the current state `{}`, which is not zero. If `L` is its residual, the forms "
    "describe a Newton increment, and the interval is for the goal of that increment. For the "
    "whole solution, set the state to zero before the call."
)
_PERIODIC = (
    "The body near {} is {}, so all its faces move freely. If it is a periodic cell, put "
    "`ddg.supports.periodic` in `bcs`: the interval ignores constraints that are not there."
)


@dataclass(frozen=True)
class LooseBody:
    """A body whose supports, if it has any, leave it some rigid motions."""

    place: str
    motions: int
    pins: int
    is_supported: bool
    is_periodic: bool

    @property
    def state(self) -> str:
        """How it is supported, as in "the body is free"."""
        if not (self.is_supported or self.is_periodic):
            return "only pinned" if self.pins else "free"
        left = self.motions - self.pins
        if left:
            return f"free in {messages.counted(left, 'rigid motion')}"
        return f"{'supported' if self.is_supported else 'periodic'} and pinned"


def loose_bodies(
    comm: MPI.Comm,
    cells: Cells,
    bodies: Sequence[FreeBody],
    pins: Sequence[BodyPins],
    springs: Sequence[Springs],
    shift: Floats,
) -> list[LooseBody]:
    """The free bodies, ordered by place. Collective."""
    if not bodies:
        return []
    rows = np.concatenate(
        [np.flatnonzero(cells.is_supported.any(axis=1)), *(s.cell for s in springs)]
    )
    kinds = cells.body[rows], cells.body[cells.is_periodic.any(axis=1)]
    flags = total(comm, [np.isin([b.number for b in bodies], own) for own in kinds], MPI.LOR)
    # Rounded to the body's size, a centre is free of the round-off of its sum.
    centres = [b.centre.round(3 - int(np.log10(b.radius))) + shift for b in bodies]
    return [
        LooseBody(
            messages.point(centres[k]), bodies[k].modes.shape[1], len(pins[k].x), *flags[:, k]
        )
        for k in np.lexsort(np.transpose(centres)[::-1])
    ]


def of_bodies(count: int, loose: Sequence[LooseBody], by_springs: bool) -> str:
    """How many bodies there are, and which of them the supports do not hold."""
    if not loose:
        state = "fixed by its supports" + " and springs" * by_springs
        return f"1, {state}" if count == 1 else f"{count}, each {state}"
    if count == 1:
        return f"1, {loose[0].state}"
    states = (f"the one near {body.place} is {body.state}" for body in loose)
    return f"{count}; {messages.listing(states, most=4)}"


def of_supports(simplices: Simplices, cells: Cells, springs: Sequence[Springs]) -> str:
    """The number, size and extent of the fixed facets, by components; and of the springs."""
    comm, dim = simplices.comm, simplices.dim
    cell, side = np.nonzero(cells.fixed.any(axis=2))
    inner = simplices.facets.inner[cell, side]
    kinds = 2 * (cells.fixed[cell, side] @ (1 << np.arange(cells.num_components))) + inner
    areas = simplices.geometry[cell].areas[np.arange(len(cell)), side]
    x = cells.x[cell[:, None], polynomials.facet_vertices(dim)[side]] + simplices.shift[:dim]
    phrases = []
    for kind in sorted(set(comm.allreduce(np.unique(kinds).tolist()))):
        own, (fixed, is_inner) = kinds == kind, divmod(kind, 2)
        # An inner facet has two sides, and a hexahedron's facet is two triangles.
        count, size = total(comm, [own.sum(), areas[own].sum()]) / (1 + is_inner)
        count /= 2 if simplices.per_parent == 6 and simplices.first is None else 1
        ends = [np.max(sign * x[own], axis=(0, 1), initial=-np.inf) for sign in (-1, 1)]
        low, high = total(comm, ends, MPI.MAX) * [[-1], [1]]
        names = [f"u_{axis}" for k, axis in enumerate("xyz") if fixed >> k & 1]
        what = "u" if len(names) == cells.num_components else messages.listing(names)
        facets = messages.counted(round(count), "inner facet" if is_inner else "outer facet")
        measure = "length" if dim == 2 else "area"
        phrases.append(f"{what} on {facets} of {measure} {size:.4g} ({extent(low, high)})")
    for name, sides in sliding.named_sides(cells):
        cell, side = np.nonzero(sides)
        x = cells.on_facets(cell, side) + simplices.shift[:dim]
        ends = [np.max(sign * x, axis=(0, 1), initial=-np.inf) for sign in (-1, 1)]
        phrases.append(f"{name} ({extent(*total(comm, ends, MPI.MAX) * [[-1], [1]])})")
    for step, sides in translations(comm, cells):
        size = total(comm, simplices.geometry.areas[sides].sum()) / 2
        measure = "length" if dim == 2 else "area"
        phrases.append(f"periodic by {messages.vector(step)} on facets of {measure} {size:.4g}")
    for term in springs:
        x = cells.x[term.cell[:, None], term.nodes(1)] + simplices.shift[:dim]
        ends = [np.max(sign * x, axis=(0, 1), initial=-np.inf) for sign in (-1, 1)]
        if np.isfinite(box := total(comm, ends, MPI.MAX) * [[-1], [1]]).all():
            what = "mass terms in cells" if term.facet is None else "springs on facets"
            phrases.append(f"{what} ({extent(*box)})")
    return "; ".join(phrases) or "none"


def extent(low: Floats, high: Floats) -> str:
    """A box, as in "x = 0, y in [0, 1]", to about a thousandth of its size."""
    digits = 3 - int(np.floor(np.log10((high - low).max())))
    return ", ".join(
        f"{axis} = {a:.12g}" if a == b else f"{axis} in [{a:.12g}, {b:.12g}]"
        for axis, a, b in zip("xyz", low.round(digits) + 0, high.round(digits) + 0, strict=False)
    )


def of_data(
    space: fem.FunctionSpace,
    a: Any,
    loads: Sequence[Any],
    goals: Sequence[Any],
    bcs: Any,
    u: Any,
    given: Container[int] = (),
) -> str:
    """The Functions whose present values are taken as exact, by where they occur.

    Args:
        given: the UFL counts of those that stand for the solutions of other problems.
    """
    states = _states(a, u)
    in_goals = [f for goal in goals for f in _functions(goal) if f is not u]
    in_goals = [f for f in in_goals if f.count() not in given]
    places = {
        "a": [_named(f) for f in _functions(a) if not any(f is state for state in states)],
        "L": [_named(f) for L in loads for f in _functions(L) if f.count() not in given],
        "the goal" if len(goals) == 1 else "the goals": [_named(f) for f in in_goals],
        "bcs": [
            f"{bc.g.name} ({_element(space)})"
            for bc in dirichlet.of_dolfinx(bcs)
            if hasattr(bc.g, "name")
        ],
    }
    phrases = [
        f"{messages.listing(dict.fromkeys(names), most=6)} in {place}"
        for place, names in places.items()
        if names
    ]
    return checked(space.mesh.comm).bcast("; ".join(phrases) or "no Functions")


def increment_note(
    space: fem.FunctionSpace, a: Any, loads: Sequence[Any], u: Any
) -> tuple[str, ...]:
    """A note if the load depends on a state that the solution would be added to."""
    states, comm = _states(a, u), checked(space.mesh.comm)
    for function in (f for L in loads for f in _functions(L)):
        if any(function is state for state in states):
            dofmap = function.function_space.dofmap
            owned = function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]
            if comm.allreduce(bool(owned.any()), MPI.LOR):
                return (comm.bcast(_INCREMENT.format(function.name)),)
    return ()


def periodic_note(loose: Sequence[LooseBody]) -> tuple[str, ...]:
    """A note if a body has no support, as is usual with constraints that the reader cannot see."""
    bare = [body for body in loose if not (body.is_supported or body.is_periodic)]
    return tuple(_PERIODIC.format(body.place, body.state) for body in bare[:1])


def _integrands(form: Any) -> Iterable[Any]:
    return (integral.integrand() for integral in forms.integrals_of(form, "a form"))


def _functions(form: Any) -> list[fem.Function]:
    found = {f.count(): f for term in _integrands(form) for f in extract_coefficients(term)}
    return [found[k] for k in sorted(found) if isinstance(found[k], fem.Function)]


def _states(a: Any, u: Any) -> list[Any]:
    """The Function for the solution, and those by which `a` is a derivative."""
    kind = ufl.classes.CoefficientDerivative
    derivatives = [d for term in _integrands(a) for d in extract_type(term, kind)]
    return [u, *(f for d in derivatives for f in d.ufl_operands[1].ufl_operands)]


def _named(function: fem.Function) -> str:
    return f"{function.name} ({_element(function.function_space)})"


def _element(space: fem.FunctionSpace) -> str:
    element = space.ufl_element()
    family = "DG" if element.discontinuous else element.family_name
    return f"{'Lagrange' if family == 'P' else family} {element.degree}"
